"""The command line: argument parsing and printing.

Each command imports what it needs when it runs, so that `covflow --help` answers at once.
"""

import atexit
import dataclasses
import gc
import inspect
import json
import signal
import sys
import tomllib
from typing import TYPE_CHECKING, Annotated, Any

import typer

from covflow.cli.exchange import export, importers
from covflow.cli.reporting import INCOMPLETE, reporting, show
from covflow.cluster.interrupts import Interrupts

if TYPE_CHECKING:
    from covflow.analysis.outcome import Outcome

app = typer.Typer(
    help="From mock galaxy catalogues to the covariance of the correlation function.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

WorkflowFile = Annotated[str, typer.Argument(metavar="WORKFLOW", help="A workflow file.")]
RunFolder = Annotated[str, typer.Argument(metavar="DIR", help="The output folder of a run.")]
Output = Annotated[
    str | None, typer.Option(metavar="DIR", help="The run's folder; by default runs/<workflow>.")
]
Cluster = Annotated[
    str | None, typer.Option(metavar="KIND|ADDRESS", help="Replaces the workflow's cluster.")
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="The number of workers.")]
Strict = Annotated[
    bool, typer.Option("--strict", help="Exit with status 3 if the verdict is not usable.")
]
NOT_USABLE = 3


def _show_version(is_asked: bool) -> None:
    if is_asked:
        import importlib.metadata

        print(f"covflow {importlib.metadata.version('covflow')}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    pass


@app.command()
def init(name: Annotated[str, typer.Argument(help="The file to write.")] = "workflow") -> None:
    """Write a commented workflow file that runs as it stands."""
    from covflow.workflow.file import write_template

    with reporting():
        path = write_template(name)
    print(f"Wrote {path}. Edit it, or try it as it is with: covflow run {path}")


@app.command()
def plan(
    workflow: WorkflowFile, output: Output = None, cluster: Cluster = None, workers: Workers = None
) -> None:
    """Check every input, time a sample, and forecast the cost of the run."""
    with reporting("Nothing was changed."):
        from covflow.flow.plan.forecast import plan_run, totals
        from covflow.workflow.workflow import load_workflow

        forecasts = plan_run(load_workflow(workflow).on_cluster(cluster, workers), output)
    paragraphs = [*(each.lines() for each in forecasts), totals(forecasts)]
    show("\n\n".join("\n".join(lines) for lines in paragraphs if lines))
    raise typer.Exit(INCOMPLETE if any(each.failures for each in forecasts) else 0)


@app.command()
def run(
    workflow: WorkflowFile,
    output: Output = None,
    cluster: Cluster = None,
    workers: Workers = None,
    recount_changed: Annotated[
        bool, typer.Option("--recount-changed", help="Recount mocks whose files have changed.")
    ] = False,
    strict: Strict = False,
) -> None:
    """Count what is missing, reduce and report."""
    with reporting():
        with Interrupts():  # Ctrl-C waits, since an import can swallow it
            from covflow.flow.run import execute
            from covflow.workflow.workflow import load_workflow

            loaded = load_workflow(workflow).on_cluster(cluster, workers)
        _finish(execute(loaded, None, output, recount_changed=recount_changed), strict)


@app.command()
def status(
    folder: RunFolder,
    verify: Annotated[bool, typer.Option("--verify", help="Test every checksum.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Say which units are done, missing, failed or damaged."""
    with reporting():
        from covflow.store.imported_xi import find_xi
        from covflow.store.runs import Run, Status

        if xi := find_xi(folder):
            mocks = xi.sizes["mock"]
            text = f"It holds the imported xi of {mocks:,} mocks, and no counts."
            print(json.dumps({"mocks": mocks, "complete_mocks": mocks}) if as_json else text)
            return
        whole = Run.open(folder)
        found = Status.of_run(whole, whole.progress(verify=verify))
    print(json.dumps(dataclasses.asdict(found), indent=2) if as_json else "\n".join(found.lines()))
    raise typer.Exit(0 if found.is_complete else INCOMPLETE)


@app.command()
def reduce(
    folder: RunFolder,
    output: Annotated[
        str | None, typer.Option(metavar="DIR", help="Write the results here instead.")
    ] = None,
    statistic: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this statistic; may be repeated.")
    ] = None,
    region: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this region, not their combination.")
    ] = None,
    strict: Strict = False,
    **keys: str | None,
) -> None:
    """Reduce again with other choices, counting nothing.

    Each option replaces that key of the workflow's [reduce]. Write lists as 0,2,4, an empty one
    as [], and edges as a list or as START:STOP:STEP.
    """
    with reporting():
        from covflow.analysis.outcome import reduce_folder

        choices = {key: _setting(key, text) for key, text in keys.items() if text is not None}
        names = statistic or ()
        _finish(
            reduce_folder(folder, choices=choices, names=names, output=output, region=region),
            strict,
        )


@app.command()
def pack(folder: RunFolder) -> None:
    """Shrink a store to a few files. It still opens, and can still grow."""
    with reporting():
        from covflow.store.runs import pack_store

        before, after = pack_store(folder)
    print(f"Packed {before:,} files into {after:,}.")


app.command()(export)
app.add_typer(importers, name="import")


def _declare_reduce_options(with_keys: bool) -> None:
    """Give `reduce` an option for each key of [reduce], which is slow to import."""
    signature = inspect.signature(reduce)
    parameters = list(signature.parameters.values())[:5]
    if with_keys:
        from covflow.workflow.reduce_settings import ReduceSettings

        for key, field in ReduceSettings.model_fields.items():
            option = Annotated[str | None, typer.Option(metavar="VALUE", help=field.description)]
            kind = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(key, kind, default=None, annotation=option))
    reduce.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    reduce.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}


def _setting(key: str, text: str) -> Any:
    """The value that an option's text stands for in a workflow file."""
    from covflow.files import resolve
    from covflow.workflow.reduce_settings import ReduceSettings

    if key in ReduceSettings.PATH_KEYS:
        return resolve(text)
    if text.count(":") == 2:
        return dict(zip(("start", "stop", "step"), text.split(":"), strict=True))
    is_list = "," in text or "tuple" in str(ReduceSettings.model_fields[key].annotation)
    if is_list and not text.startswith(("[", "{")) and not (key == "mu" and text.isdigit()):
        text = f"[{text}]"
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def _finish(outcome: "Outcome", strict: bool) -> None:
    show(outcome.summary)
    for message in outcome.warnings:
        show(f"Warning: {message}", file=sys.stderr)
    if not outcome.is_complete:
        raise typer.Exit(INCOMPLETE)
    is_usable = outcome.covariance is not None and outcome.covariance.attrs["usable"]
    raise typer.Exit(NOT_USABLE if strict and not is_usable else 0)


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    # Importing makes millions of objects that live to the end. Python would search them for
    # garbage over and over, and once more at exit.
    gc.set_threshold(100_000, 20, 20)
    atexit.register(gc.freeze)
    # Slurm and Kubernetes end a job with SIGTERM, which should clean up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)  # a dropped ssh, unless nohup
    _declare_reduce_options(with_keys=arguments[:1] == ["reduce"])
    app(arguments, prog_name="covflow")
