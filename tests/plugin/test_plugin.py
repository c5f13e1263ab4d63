"""``qutip.fcs``, ``Qobj.fcs``, the start-up hook and the ``qutip.family`` entry point."""

import copy
import importlib
import inspect
import os
import pickle
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import qutip

import qutip_fcs
from qutip_fcs import FCSSolver, ModelError
from qutip_fcs._plugin import install

HOOK = Path(__file__).parents[2] / "autoload"
DOT = [1 / 12, 13 / 216, 0.033179012345679]


def run(*parts, cwd, flags=(), autoload="1"):
    """Return what a new interpreter prints."""
    done = subprocess.run(
        [sys.executable, *flags, "-c", "\n".join(map(textwrap.dedent, parts))],
        cwd=cwd,
        env={**os.environ, "QUTIP_FCS_AUTOLOAD": autoload},
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


class TestInstalledPackage:
    """Each case starts QuTiP anew, which is slow: the finer points are in `TestHook`."""

    ONE_MODULE = """
        import sys
        import qutip.fcs.gallery, qutip_fcs.gallery
        from qutip import fcs
        from qutip.fcs import gallery
        assert qutip.fcs is fcs is qutip_fcs is sys.modules["qutip.fcs"]
        assert gallery is qutip_fcs.gallery is sys.modules["qutip.fcs.gallery"]
        assert type(qutip.spre(qutip.qeye(2)).fcs) is qutip_fcs._plugin.Accessor
        print(fcs.__spec__.name, gallery.__spec__.name, {"numba", "pyamg"} & set(sys.modules))
    """

    @pytest.mark.parametrize(
        ("first", "autoload"),
        [
            ("import qutip, sys; assert 'qutip_fcs' not in sys.modules; qutip.fcs.cumulants", "1"),
            ("import qutip; qutip.spre(qutip.qeye(2)).fcs.cumulants", "1"),
            ("import qutip.fcs.gallery", "1"),
            ("import qutip_fcs", "1"),
            ("import qutip; assert not hasattr(qutip, 'fcs'); import qutip_fcs", "0"),
        ],
        ids=["attribute", "accessor", "submodule", "package", "autoload-off"],
    )
    def test_any_first_import_gives_one_light_module(self, first, autoload, tmp_path):
        printed = run(first, self.ONE_MODULE, cwd=tmp_path, autoload=autoload)
        assert printed == "qutip_fcs qutip_fcs.gallery set()"

    def test_listed_in_about(self, capsys):
        qutip.about()
        assert f"qutip-fcs: {qutip_fcs.__version__}\n" in capsys.readouterr().out

    def test_about_survives_a_package_that_cannot_be_imported(self, capsys, monkeypatch):
        monkeypatch.setitem(sys.modules, "qutip_fcs", None)
        qutip.about()
        assert "qutip-fcs: " in capsys.readouterr().out

    def test_nested_modules_are_not_duplicated(self):
        assert importlib.import_module("qutip.fcs._plugin.alias") is qutip_fcs._plugin.alias

    def test_missing_submodule(self):
        with pytest.raises(ModuleNotFoundError, match=r"qutip\.fcs\.nothing"):
            importlib.import_module("qutip.fcs.nothing")


class TestInstall:
    def test_twice_changes_nothing(self):
        before = list(sys.meta_path), qutip.Qobj.fcs
        install()
        assert (sys.meta_path, qutip.Qobj.fcs) == before

    @pytest.mark.parametrize("owner", [qutip, qutip.Qobj], ids=["module", "Qobj"])
    def test_keeps_an_attribute_of_qutip(self, owner, monkeypatch):
        monkeypatch.setattr(owner, "fcs", "theirs")
        install()
        assert owner.fcs == "theirs"

    def test_keeps_a_submodule_of_qutip(self, tmp_path, monkeypatch):
        (tmp_path / "fcs.py").touch()
        monkeypatch.setattr(qutip, "__path__", [*qutip.__path__, str(tmp_path)])
        monkeypatch.delitem(sys.modules, "qutip.fcs")
        install()
        assert "qutip.fcs" not in sys.modules


class TestHook:
    """The hook's source against stand-ins for QuTiP and for the package."""

    @pytest.fixture
    def start(self, tmp_path):
        (tmp_path / "qutip").mkdir()

        def start(code, *, qutip="", package="", before="", autoload="1"):
            (tmp_path / "qutip" / "__init__.py").write_text(f"class Qobj: pass\n{qutip}")
            (tmp_path / "qutip_fcs.py").write_text(package)
            hook = f"import site, sys; site.addsitedir({str(HOOK)!r})"
            return run(before, hook, code, cwd=tmp_path, flags=["-S"], autoload=autoload)

        return start

    def test_start_up_imports_next_to_nothing(self, start):
        before = "import site, sys, __future__, encodings.utf_8_sig; known = set(sys.modules)"
        code = "print(*(name for name in set(sys.modules) - known if 'locale' not in name))"
        assert start(code, before=before) == "_qutip_fcs_autoload"

    @pytest.mark.parametrize(
        "use",
        ["fcs = qutip.fcs", "from qutip import fcs", "import qutip.fcs as fcs"],
    )
    def test_package_is_imported_on_first_use(self, start, use):
        code = f"""
            import qutip
            print("fcs" in dir(qutip), hasattr(qutip.Qobj, "fcs"), "qutip_fcs" in sys.modules)
            {use}
            print(fcs is sys.modules["qutip_fcs"])
        """
        assert start(code) == "True True False\nTrue"

    def test_switched_off(self, start):
        code = "import qutip; print(hasattr(qutip, 'fcs'), hasattr(qutip.Qobj, 'fcs'))"
        assert start(code, autoload="0") == "False False"

    def test_qutip_imported_before_the_hook(self, start):
        assert start("print(qutip.fcs.__name__)", before="import qutip") == "qutip_fcs"

    def test_second_run_adds_no_finder(self, start):
        code = (
            f"n = len(sys.meta_path); site.addsitedir({str(HOOK)!r}); print(len(sys.meta_path) - n)"
        )
        assert start(code) == "0"

    def test_qutip_keeps_its_loader_and_reloads(self, start):
        code = """
            import importlib, qutip
            importlib.reload(qutip)
            assert qutip.__loader__ is qutip.__spec__.loader
            print(type(qutip.__loader__).__name__, qutip.fcs.__name__, hasattr(qutip, "other"))
        """
        assert start(code) == "SourceFileLoader qutip_fcs False"

    def test_qutip_keeps_its_own_getattr(self, start):
        own = "def __getattr__(name): return getattr(1, name)"
        code = "import qutip; print(qutip.real, qutip.fcs.__name__)"
        assert start(code, qutip=own) == "1 qutip_fcs"

    def test_stands_aside_for_an_attribute(self, start):
        code = "import qutip; print(qutip.fcs, hasattr(qutip.Qobj, 'fcs'))"
        assert start(code, qutip="fcs = 'theirs'") == "theirs False"

    def test_stands_aside_for_a_submodule(self, start, tmp_path):
        (tmp_path / "qutip" / "fcs.py").touch()
        assert start("from qutip import fcs; print(fcs.__name__)") == "qutip.fcs"

    def test_stands_aside_for_a_qobj_attribute(self, start):
        code = "import qutip; print(qutip.Qobj().fcs)"
        assert start(code, qutip="Qobj.fcs = 'theirs'") == "theirs"

    def test_unrecognised_qutip_still_imports(self, start):
        assert start("import qutip; print(hasattr(qutip, 'fcs'))", qutip="del Qobj") == "False"

    def test_missing_qutip_is_reported_as_usual(self, start):
        code = """
            sys.path.remove("")
            try:
                import qutip
            except ModuleNotFoundError as error:
                print(error)
        """
        assert start(code) == "No module named 'qutip'"

    def test_broken_package_leaves_qutip_usable(self, start):
        code = """
            import qutip
            print(hasattr(qutip, "fcs"), hasattr(qutip.Qobj(), "fcs"))
            try:
                qutip.fcs
            except AttributeError as error:
                print(repr(error.__cause__))
        """
        printed = start(code, package="raise RuntimeError('broken')")
        assert printed == "False False\nRuntimeError('broken')"


class TestAccessor:
    d = qutip.destroy(2)
    jump = 0.1**0.5 * d

    def dot(self, filling=0.5):
        c_ops = [self.jump, filling**0.5 * self.d.dag()]
        return qutip.liouvillian(self.d.dag() * self.d, c_ops).to("dense")

    def test_delegates_methods_and_properties(self):
        L = self.dot()
        np.testing.assert_allclose(L.fcs.cumulants(self.jump, order=3), DOT)
        np.testing.assert_allclose(L.fcs.rhoss.diag(), [1 / 6, 5 / 6])
        # Populations relax at the summed rate, 0.6.
        np.testing.assert_allclose(abs(L.fcs.drazin(qutip.sigmaz()).diag()), 1 / 0.6)
        assert L.fcs.stats.keys() == FCSSolver(L).stats.keys()

    def test_offers_every_public_attribute_of_the_solver(self):
        L = self.dot()
        assert dir(L.fcs) == [name for name in dir(FCSSolver(L)) if not name.startswith("_")]

    def test_call_gives_a_solver_with_those_settings(self):
        solver = self.dot().fcs(method="direct", options={"rtol": 1e-6})
        assert isinstance(solver, FCSSolver)
        assert solver.cumulants(self.jump).stats["method"] == "direct"
        with pytest.raises(ModelError, match="method"):
            self.dot().fcs(method="guesswork")

    def test_looking_builds_no_solver(self, monkeypatch):
        monkeypatch.setattr(FCSSolver, "__init__", lambda *_: pytest.fail("built a solver"))
        fcs = self.dot().fcs
        assert "cumulants" in dir(fcs)
        assert "Liouvillian" in repr(fcs)
        assert fcs.cumulants.__doc__ == FCSSolver.cumulants.__doc__
        assert next(iter(inspect.signature(fcs.cumulants).parameters)) == "current"
        assert not hasattr(fcs, "cumulant")

    def test_follows_data_changed_in_place(self):
        L = self.dot()
        cumulants = L.fcs.cumulants
        assert cumulants(self.jump).mean == pytest.approx(1 / 12)
        L.data.as_ndarray()[:] = self.dot(filling=0.1).full()
        assert cumulants(self.jump).mean == pytest.approx(0.05)
        assert L.fcs.cumulants(self.jump).mean == pytest.approx(0.05)

    def test_leaves_no_trace_in_pickles_or_copies(self):
        L = self.dot()
        names = set(vars(L))
        L.fcs.cumulants(self.jump)
        assert set(vars(L)) == names
        assert b"fcs" not in pickle.dumps(L)
        assert copy.deepcopy(L).fcs.cumulants(self.jump).mean == pytest.approx(1 / 12)

    @pytest.mark.parametrize("qobj", [qutip.sigmax(), qutip.basis(2)], ids=["oper", "ket"])
    def test_other_objects_are_told_the_remedy(self, qobj):
        with pytest.raises(ModelError, match=rf"got type '{qobj.type}'.*qutip\.liouvillian"):
            _ = qobj.fcs
        assert not hasattr(qobj, "fcs")

    def test_a_users_own_attribute_wins(self):
        L = self.dot()
        L.fcs = "mine"
        assert L.fcs == "mine"
