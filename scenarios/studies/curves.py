"""Picks what a study keeps of a run."""

from ..files.schema import Scenario
from ..reports.results import Results
from ..rows import Row

_KEPT = ("ebno_db", "slots", "blocks", "block_errors", "variance_ratio", "backed_off", "excess_low")


def curves_of(results: Results, *more: str) -> Row:
    """Return a run's scenario and counts, from which to make tables and rerun any point."""

    def column(label: str, key: str) -> list[object]:
        values = [row.get(key) for row in results.curve(label)]
        return [float(f"{x:.4g}") if isinstance(x, float) else x for x in values]

    given = Scenario.model_validate(results.scenario).model_dump(mode="json", exclude_defaults=True)
    curves = {
        label: {key: column(label, key) for key in (*_KEPT, *more)} for label in results.labels
    }
    return {"scenario": given, "curves": curves}
