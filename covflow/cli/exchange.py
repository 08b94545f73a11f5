"""The commands `export` and `import`."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

from covflow.cli.reporting import reporting
from covflow.errors import InputError

_NOTHING_LEFT = "Nothing was written."

importers = typer.Typer(
    help="Take in what other programs measured, for `covflow reduce`. In a pattern, {mock} stands "
    "for the name of the mock and {subset} for that of its randoms.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


Output = Annotated[str, _option("DIR", "The folder to make.")]
Size = Annotated[
    float | None,
    _option("M_A", "Points in a subset per point in a mock; by default from the files."),
]
DD = Annotated[str, _option("PATTERN", "The DD of each {mock}.")]
DR = Annotated[str | None, _option("PATTERN", "The DR of each {mock}, or {mock} and {subset}.")]
RD = Annotated[str | None, _option("PATTERN", "For two tracers: randoms 1 with data 2.")]
RR = Annotated[str | None, _option("PATTERN", "Like --dr; without {mock} if the mocks share it.")]
Box = Annotated[
    str | None, _option("L|L,L,L", "The sides of a periodic box, in place of --dr and --rr.")
]
Los = Annotated[
    str | None, _option("z|midpoint", "The line of sight that was used; with --box it is z.")
]


def export(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="The output folder of a run.")],
    file: Annotated[str, typer.Argument(help="Ends in .txt, .npz, .fits or .nc; or .npy.")],
    mock: Annotated[
        str | None, _option("NAME", "Write this mock's counts, as a .npy file for pycorr.")
    ] = None,
    statistic: Annotated[str | None, _option("NAME", "With --mock, if there are several.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Write the mean and the covariance, or one mock's counts, for other programs."""
    with reporting(_NOTHING_LEFT):
        from covflow.exchange import exporting

        print(exporting.export(folder, file, mock=mock, statistic=statistic, overwrite=overwrite))


@importers.command()
def pycorr(
    pattern: Annotated[str, typer.Argument(help="Such as 'xi/mock{mock}_ran{subset}.npy'.")],
    output: Output,
    size: Size = None,
) -> None:
    """Estimators saved by pycorr."""
    with reporting(_NOTHING_LEFT):
        from covflow.exchange.importing import import_pycorr

        print(import_pycorr(pattern, output, size=size))


@importers.command()
def fcfc(
    dd: DD,
    output: Output,
    dr: DR = None,
    rd: RD = None,
    rr: RR = None,
    box: Box = None,
    los: Los = None,
    size: Size = None,
) -> None:
    """FCFC's pair counts, in text or binary."""
    with reporting(_NOTHING_LEFT):
        from covflow.exchange.importing import import_fcfc

        patterns = {"dd": dd, "dr": dr, "rd": rd, "rr": rr}
        print(import_fcfc(patterns, output, box=_items("box", box, float), los=los, size=size))


@importers.command()
def corrfunc(
    dd: DD,
    sizes: Annotated[str, _option("FILE", "A table with the columns mock, data and randoms.")],
    output: Output,
    dr: DR = None,
    rd: RD = None,
    rr: RR = None,
    box: Box = None,
    los: Los = None,
    binning: Annotated[
        str | None, _option("s|s,mu|rp,pi|theta", "What was counted, if the files are text.")
    ] = None,
    bin_file: Annotated[
        str | None, _option("FILE", "Corrfunc's bins, for text that has only their logarithm.")
    ] = None,
    size: Size = None,
) -> None:
    """Corrfunc's pair counts: its arrays saved as .npy or text, or what its programs print."""
    with reporting(_NOTHING_LEFT):
        from covflow.exchange.importing import import_corrfunc

        summary = import_corrfunc(
            {"dd": dd, "dr": dr, "rd": rd, "rr": rr},
            output,
            sizes=sizes,
            binning=binning,
            bin_file=bin_file,
            box=_items("box", box, float),
            los=los,
            size=size,
        )
        print(summary)


@importers.command()
def xi(
    pattern: Annotated[str, typer.Argument(help="Such as 'xi/{mock}.txt', or one .npy of all.")],
    output: Output,
    separation: Annotated[
        str | None, _option("COLUMN", "By default the one named as --axis, or else the first.")
    ] = None,
    columns: Annotated[
        str | None, _option("COLUMN,...", "The columns of xi, by name or by number from 1.")
    ] = None,
    ells: Annotated[str | None, _option("ELL,...", "The multipole in each column.")] = None,
    axis: Annotated[str, _option("s|rp|theta", "What the separation is.")] = "s",
) -> None:
    """Plain tables of xi, with a row for each separation."""
    with reporting(_NOTHING_LEFT):
        from covflow.exchange.importing import import_xi
        from covflow.exchange.xi_tables import XiColumns

        values = _items("columns", columns, str.strip)
        chosen = XiColumns(axis, separation, values, _items("ells", ells, int))
        print(import_xi(pattern, output, chosen))


def _items(option: str, text: str | None, kind: Callable[[str], Any]) -> tuple[Any, ...]:
    try:
        return tuple(map(kind, text.split(","))) if text else ()
    except ValueError:
        raise InputError(f"--{option} takes numbers between commas, not {text!r}.") from None
