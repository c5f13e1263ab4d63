"""Resumes from the points of a checkpoint, after checking that they belong to this sweep.

Saved points are built again, and their fingerprints compared. Where those are close but not equal,
some points are computed again, and their cumulants and observables compared.
"""

import time
from collections.abc import Callable, Container, Iterable
from functools import cached_property
from pathlib import Path

import numpy as np

from qutip_fcs._inputs.matrices import describe
from qutip_fcs._results.sweep import Point
from qutip_fcs._studies.continuation import read_problem
from qutip_fcs._studies.points import Job, listing
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import FCSError, ModelError, SweepWarning, collected_warnings, warn

from .encoding import decode, encode
from .fingerprint import (
    model_hash,
    model_identity,
    model_signature,
    observable_fingerprint,
    same_signature,
)
from .matching import match
from .observable_check import MARGIN, compare, entry_sizes
from .reader import UNTOUCHED, Record, Saved

# The time budget of the checks, chosen so that resuming stays quick next to the sweep itself.
# Every point that took less than this many seconds to build is checked.
_QUICK_BUILD_SECONDS = 0.1
# The others get this many seconds, or this share of the saved work if that is more.
_BUDGET_SECONDS, _BUDGET_SHARE = 10.0, 0.01
# This many are checked however long they take. A single one may be special, such as zero detuning.
_LEAST_BUILT, _LEAST_COMPUTED = 5, 3
# Observables are not refined as cumulants are, so no `rtol` makes them more accurate than this.
_ROUNDING = 1e-13


def _low_discrepancy_order(positions: Iterable[int]) -> list[int]:
    """Put the ends first, then a golden-ratio sequence, so that any first few cover the range."""
    items, golden = sorted(positions), (5**0.5 - 1) / 2
    steps = np.arange(1, 3 * len(items)) * golden % 1
    picks = [0, -1, *(steps * len(items)).astype(int)] if items else []
    return list(dict.fromkeys([*(items[k] for k in picks), *items]))


class Resumption:
    """The points of a checkpoint, by their positions in the values of a new run."""

    def __init__(self, path: Path, saved: Saved, description: Record, job: Job) -> None:
        self._path, self._saved, self._job, self._values = path, saved, job, description["values"]
        observables = [observable_fingerprint(item, name) for name, item in job.e_ops.items()]
        #: What the new run writes first.
        self.description = decode(encode(description)) | {
            "observables": observables,
            "confirmed": [],
        }
        #: The positions whose values differ from the saved ones, by rounding.
        self._rounded: set[int] = set()
        done = saved.finished()
        numbers = self.description["indices"] = self._file_indices(done.keys())
        self.finished: dict[int, Point] = {
            k: done[number] | {"index": k} for k, number in enumerate(numbers) if number in done
        }
        #: How often a process has died while it computed each point.
        self.deaths = {k: saved.deaths[n] + (n in saved.running) for k, n in enumerate(numbers)}
        work = sum(point["stats"]["run time"] for point in self.finished.values())
        self._budget_seconds = max(_BUDGET_SECONDS, _BUDGET_SHARE * work)
        self._unchecked: dict[int, str] = {}

    @property
    def rearranged(self) -> bool:
        """Whether the checkpoint lists other values, or the same in another order or shape."""
        old = self._saved.description or {}
        return any(old.get(key) != self.description.get(key) for key in ("indices", "grid"))

    def _mismatch(self, how: str, remedy: str = "") -> ModelError:
        return ModelError(
            f"The checkpoint {self._path} is from a different sweep: {how}. {remedy}{UNTOUCHED}"
        )

    def _at(self, position: int) -> str:
        return listing([(position, self._values[position])])

    def _file_indices(self, finished: Container[int]) -> list[int]:
        """Return the number in the file of each value, a new one if it has none."""
        saved, old, values = self._saved, self._saved.description, self.description["values"]
        numbers = {}
        if old is not None:
            pairs = match(old["values"], values)
            numbers = {pairs.get(k): number for k, number in enumerate(old["indices"])}
            self._rounded = {
                new
                for k, new in pairs.items()
                if new is not None and old["values"][k] != values[new]
            }
            done = [k for k, number in enumerate(old["indices"]) if number in finished]
            for key in ("order", "kind", "rtol", "e_ops"):
                if old[key] != (value := self.description[key]):
                    if done:
                        how = f"its `{key}` is {describe(old[key])}, not {describe(value)}"
                        raise self._mismatch(how)
                    numbers = {}
            if absent := [old["values"][k] for k in done if k not in pairs]:
                raise self._mismatch(
                    f"its `values` differ, as it has {len(absent)} finished point(s) that these "
                    f"lack, the first at {describe(absent[0])}",
                    "To extend it, give the old values together with the new ones. ",
                )
        return [numbers.get(k, saved.unused + k) for k in range(len(values))]

    def check(self, compute: Callable[[list[int]], dict[int, Point]], *, verify: bool) -> bool:
        """Refuse the points of another sweep. Return whether that took computing some again."""
        if not self.finished:
            return False
        observables = self._observables_to_check(verify)
        models, unbuilt = self._inexact_models(verify), set(self._unchecked)
        for k, (name, item) in enumerate(self._job.e_ops.items()):
            # `build` may set what an observable reads, which the hash from before cannot show.
            if observable_fingerprint(item, name) != self.description["observables"][k]:
                observables[k] = False
        if self.finished.keys() - self._rounded:
            # A rounded value changes the hash. The other points show whether `build` has changed.
            self.description["confirmed"] = [models.pop(k) for k in self._rounded & models.keys()]
        chosen = self._within_budget(models)
        if verify and any(observables.values()):
            chosen = set(self.finished)
        elif observables:
            chosen |= self._within_budget(self.finished.keys() - unbuilt)
        unsure: dict[int, str] = {}
        every = dict.fromkeys(range(len(self._job.e_ops)), False) | observables
        for point in compute(sorted(chosen)).values() if chosen else ():
            if "failure" in point:
                self._unchecked[point["index"]] = point["failure"]
            else:
                self._compare_cumulants(point)
                # A change of the model, as of its dims, may show in the observables alone.
                to_check = every if point["index"] in models else observables
                unsure |= self._compare_observables(point, to_check)
        self._record_and_warn(models, observables, unsure, compared=chosen - self._unchecked.keys())
        return bool(chosen)

    def _observables_to_check(self, verify: bool) -> dict[int, bool]:
        """Return the observables that may have changed, and whether each has been edited."""
        assert self._saved.description is not None
        now, unknown = self.description["observables"], {"hash": None, "signature": None}
        to_check = {}
        for k, old in enumerate(self._saved.description.get("observables", [unknown] * len(now))):
            new = now[k]
            operators = old["signature"] and new["signature"]
            if operators and not same_signature(old["signature"], new["signature"]):
                raise self._mismatch(f"`e_ops[{self.description['e_ops'][k]!r}]` has changed")
            if old["hash"] != new["hash"] or not new["hash"] or (verify and not new["signature"]):
                kinds = [(side["hash"] or "").partition(":")[0] for side in (old, new)]
                comparable = all(kinds) and (kinds[0] == kinds[1] or "operator" in kinds)
                to_check[k] = comparable and old["hash"] != new["hash"]
        return to_check

    def _inexact_models(self, verify: bool) -> dict[int, str]:
        """Build saved points again. Return the hashes of those that are not exactly the same."""
        to_check, spent, built = {}, 0.0, 0
        for position in _low_discrepancy_order(self.finished):
            point = self.finished[position]
            quick = point.get("build time", point["stats"]["run time"]) < _QUICK_BUILD_SECONDS
            if not (verify or quick or built < _LEAST_BUILT or spent < self._budget_seconds):
                continue
            began = time.perf_counter()
            exact = self._rebuilt_hash(position, verify)
            if not quick:
                spent, built = spent + time.perf_counter() - began, built + 1
            if exact and exact != point.get("hash") and exact not in self._saved.confirmed:
                to_check[position] = exact
        return to_check

    def _rebuilt_hash(self, position: int, verify: bool) -> str | None:
        try:
            with collected_warnings():
                problem = self._job.build(self._values[position])
                model, checked = read_problem(problem)
                identity = model_identity(model, checked, problem.rho0)
        except Exception as error:
            if verify:
                raise FCSError(f"`build` failed for saved point {position}: {error}") from error
            self._unchecked[position] = f"{type(error).__name__}: {error}"
            return None
        point, names = self.finished[position], set(checked) if isinstance(checked, dict) else set()
        if names != set(point["currents"] or ()) or not same_signature(
            point["model"], model_signature(identity)
        ):
            raise self._mismatch(f"`build` now gives another problem at {self._at(position)}")
        return model_hash(identity, model.space)

    def _within_budget(self, positions: Iterable[int]) -> set[int]:
        order = _low_discrepancy_order(positions)
        seconds = np.cumsum([self.finished[k]["stats"]["run time"] for k in order])
        return set(order[: max(_LEAST_COMPUTED, int(seconds.searchsorted(self._budget_seconds)))])

    def _compare_cumulants(self, new: Point) -> None:
        old = self.finished[new["index"]]
        rows = [(new["currents"] or [None]).index(name) for name in old["currents"] or [None]]
        values, errors = (np.array(new[key])[rows] for key in ("cumulants", "errors"))
        if (abs(values - old["cumulants"]) > MARGIN * (errors + old["errors"])).any():
            raise self._mismatch(f"`build` now gives other cumulants at {self._at(new['index'])}")

    def _compare_observables(self, point: Point, to_check: dict[int, bool]) -> dict[int, str]:
        """Return those that differ by so little that it may be the error of the steady state."""
        unsure, rtol = {}, max(self.description["rtol"], _ROUNDING)
        for k, edited in to_check.items():
            old, new = self.finished[point["index"]]["expect"][k], point["expect"][k]
            signature = self.description["observables"][k]["signature"]
            sizes = np.array(signature[0][0]) if signature and not edited else self._sizes[k]
            agreement = compare(old, new, sizes, rtol, strict=edited or bool(signature))
            how = (
                f"`e_ops[{self.description['e_ops'][k]!r}]` now gives {describe(new)} at "
                f"{self._at(point['index'])}, not {describe(old)}"
            )
            if agreement == "different":
                raise self._mismatch(how, "`load_sweep` still reads it. ")
            if agreement == "unsure":
                unsure[k] = how
        return unsure

    @cached_property
    def _sizes(self) -> list[Array]:
        columns = zip(*(point["expect"] for point in self.finished.values()), strict=True)
        return list(map(entry_sizes, columns))

    def _record_and_warn(
        self,
        models: dict[int, str],
        observables: dict[int, bool],
        unsure: dict[int, str],
        compared: set[int],
    ) -> None:
        """Record what was confirmed, so that the next run need not, and warn of what was not."""
        if compared & models.keys():
            self.description["confirmed"] += sorted(set(models.values()))
        for k in unsure if compared else observables:
            self.description["observables"][k] = {"hash": None, "signature": None}
        for how in unsure.values():
            warn(
                f"The saved observables may be out of date: {how}. That is harmless if the "
                "difference is rounding. If you changed the function, give another checkpoint.",
                SweepWarning,
            )
        if self._unchecked:
            position, cause = min(self._unchecked.items())
            warn(
                f"{len(self._unchecked)} saved point(s) could not be checked, and may be those of "
                f"another model: {self._at(position)} now raises {cause}",
                SweepWarning,
            )
