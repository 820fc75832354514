"""The table of a study, its files and its picture."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdeopt.output import files
from pdeopt.output.result import COLUMNS, Result, details_of
from pdeopt.output.table import Column, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study:
    """What `refinement_study` and `parameter_study` return. It prints as a table.

    Attributes:
        rows: A dictionary for each level or value, with the keys of the CSV file's columns.
        results: The `Result` of each row.
        extrapolated_objective: The limit of the last three levels' objectives, if they converge
            geometrically; else None.
    """

    def __init__(
        self,
        rows: Sequence[Mapping[str, Any]],
        results: Sequence[Result],
        *,
        parameter: str | None = None,
        reference: str = "",
        extrapolated_objective: float | None = None,
    ) -> None:
        self.rows, self.results = rows, results
        self.extrapolated_objective = extrapolated_objective
        self._parameter, self._reference = parameter, reference
        self._errors = [key for key in rows[0] if f"{key}_order" in rows[0] and not parameter]

    def save(
        self, directory: str | PathLike[str], *, parameters: Mapping[str, Any] | None = None
    ) -> None:
        """Write study.csv, .tex, .png, and .json with the `parameters`. Collective."""
        comm, directory = details_of(self.results[0]).mesh.comm, Path(directory)
        files.make_directory(comm, directory)
        content = {
            "rows": self.rows,
            "errors_against": self._reference or None,
            "extrapolated_objective": self.extrapolated_objective,
            "parameters": parameters or {},
        }
        everything = Table([Column(key, key) for key in self.rows[0]], self.rows)
        texts = {
            "csv": everything.as_csv(),
            "json": files.as_json(content),
            "tex": "\n".join(table.as_latex() for table in self._tables()),
        }
        for suffix, text in texts.items():
            files.write_text(comm, directory / f"study.{suffix}", text)
        self.plot(directory / "study.png")

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure | None":
        """Draw the errors or the objective, and the work. As `Result.plot` otherwise."""
        from pdeopt.output.pictures import study_plot  # matplotlib takes long to import.

        comm, figure = details_of(self.results[0]).mesh.comm, None
        if comm.rank == 0 and self._parameter is not None:
            figure = study_plot.draw_sweep(self.rows, self._parameter)
        elif comm.rank == 0:
            figure = study_plot.draw_refinement(self.rows, self._errors, self._reference)
        return files.keep_figure(comm, figure, path)

    def __repr__(self) -> str:
        return "\n\n".join([*(table.as_text() for table in self._tables()), *self._remarks()])

    def _repr_html_(self) -> str:
        remarks = (f"<p>{remark}</p>" for remark in self._remarks())
        return "".join([*(table.as_html() for table in self._tables()), *remarks])

    def _tables(self) -> list[Table]:
        """A table of the work, then one of the errors in each norm. One table would fit no page."""
        first = COLUMNS[0] if self._parameter is None else Column("value", self._parameter, "g")
        tables = [Table([first, *COLUMNS[1:]], self.rows)]
        for norm in ("l2", "h1"):
            columns = [first]
            for key in (key for key in self._errors if key.endswith(norm)):
                heading = f"{key[:-3].replace('_', ' ')} {norm.upper()}"
                columns += [Column(key, heading, ".3e"), Column(f"{key}_order", "order", ".2f")]
            tables += [Table(columns, self.rows)] if columns[1:] else []
        return tables

    def _remarks(self) -> list[str]:
        remarks = [f"The errors are against {self._reference}."] if self._errors else []
        if self.extrapolated_objective is not None:
            remarks.append(f"The objective extrapolates to {self.extrapolated_objective:.10g}.")
        return [" ".join(remarks)] if remarks else []
