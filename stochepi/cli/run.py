"""`stochepi run` and `stochepi list`."""

from pathlib import Path

import click


@click.command()
@click.argument("scenario")
@click.option("--population", type=float, metavar="N", help="Population size.")
@click.option("--method", metavar="M", help="gillespie, tau, agents or ode.")
@click.option("--replicates", type=int, metavar="R", help="Number of runs.")
@click.option("--seed", type=int, metavar="S", help="By default one is drawn, and printed.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Folder for the tables and the figure. By default, a new stochepi-SCENARIO.",
)
def run(
    scenario: str,
    population: float | None,
    method: str | None,
    replicates: int | None,
    seed: int | None,
    out: Path | None,
) -> None:
    """Run a SCENARIO; print a summary, and write tables and a figure."""
    import matplotlib

    from stochepi import catalog

    matplotlib.use("agg")
    chosen = catalog.get(scenario)
    chosen = chosen if population is None else chosen.with_population(population)
    changes = {"method": method, "replicates": replicates, "seed": seed}
    result = chosen.replace(**{k: v for k, v in changes.items() if v is not None}).run()
    click.echo(result.report() + "\n")
    out = out or Path(f"stochepi-{scenario}")
    out.mkdir(parents=True, exist_ok=True)
    for name, table in {**result.tables, "summary": result.summary()}.items():
        table.to_csv(out / f"{name}.csv", index=False)
    result.plot().savefig(out / "figure.png", dpi=200)
    click.echo(f"Wrote the tables and figure.png to {out}")


@click.command("list")
def list_scenarios() -> None:
    """List the scenarios in the catalogue."""
    from stochepi import catalog

    width = max(map(len, catalog.names()))
    for name in catalog.names():
        click.echo(f"{name:{width}}  {catalog.get(name).title}")
