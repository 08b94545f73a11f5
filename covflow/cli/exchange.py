"""The commands `export` and `import`."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

from covflow.cli.reporting import reporting
from covflow.errors import InputError

_NOTHING_LEFT = "Nothing was written."

importers = typer.Typer(
    help="Take in what other programs measured, for `covflow reduce`. In a pattern, {mock} stands "
    "for the name of the mock, {subset} for that of its randoms, and {region} for its region.",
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
Regions = Annotated[
    str | None, _option("NAME,...", "What {region} stands for; by default all that it matches.")
]
Los = Annotated[
    str | None, _option("z|midpoint", "The line of sight that was used; with --box it is z.")
]


def export(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="The output folder of a run.")],
    file: Annotated[
        str, typer.Argument(help="Ends in .txt, .npz, .fits, .nc, or .h5 for lsstypes.")
    ],
    mock: Annotated[
        str | None,
        _option(
            "NAME", "Write the counts of this mock, or of 'observed': .h5, or .npy for pycorr."
        ),
    ] = None,
    statistic: Annotated[str | None, _option("NAME", "With --mock, if there are several.")] = None,
    region: Annotated[
        str | None, _option("NAME", "With --mock, one region in place of all combined.")
    ] = None,
    format: Annotated[str | None, _option("euclid", "Write a .fits file as Euclid does.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Write what a fit needs, or one mock's counts, for other programs."""
    with reporting(_NOTHING_LEFT):
        from covflow.exchange import exporting

        if mock is not None:
            which = mock, statistic, region
            print(exporting.export_counts(folder, file, format, *which, overwrite=overwrite))
        elif statistic is None and region is None:
            print(exporting.export_results(folder, file, format, overwrite=overwrite))
        else:
            option, value = ("region", region) if statistic is None else ("statistic", statistic)
            raise InputError(
                f"--{option} goes with --mock. For the covariance of one {option}, first run "
                f"covflow reduce {folder} --{option} {value}."
            )


@importers.command()
def lsstypes(
    pattern: Annotated[str, typer.Argument(help="Such as 'mock{mock}/{region}_ran{subset}.h5'.")],
    output: Output,
    regions: Regions = None,
    los: Annotated[
        str | None, _option("NAME", "The line of sight of the counts; by default midpoint.")
    ] = None,
    size: Size = None,
) -> None:
    """Pair counts or multipoles in the HDF5 files of lsstypes, as DESI writes them."""
    with reporting(_NOTHING_LEFT):
        from covflow.exchange.importing import import_lsstypes

        names = _items("regions", regions, str.strip)
        print(import_lsstypes(pattern, output, regions=names, los=los, size=size))


@importers.command()
def pycorr(
    pattern: Annotated[str, typer.Argument(help="Such as 'xi/mock{mock}_ran{subset}.npy'.")],
    output: Output,
    regions: Regions = None,
    size: Size = None,
) -> None:
    """Estimators saved by pycorr."""
    with reporting(_NOTHING_LEFT):
        from covflow.exchange.importing import import_pycorr

        names = _items("regions", regions, str.strip)
        print(import_pycorr(pattern, output, regions=names, size=size))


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
    """Tables of xi with a row for each separation, such as the FITS files of Euclid."""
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
