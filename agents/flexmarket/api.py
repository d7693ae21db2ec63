"""Running a market from Python."""

from pathlib import Path

from flexmarket.report.result import Result
from flexmarket.results.checkpoint_folder import remove_checkpoint
from flexmarket.scenario.loader import load
from flexmarket.scenario.scenario import Scenario
from flexmarket.simulation import model
from flexmarket.simulation.progress import Listener


class Market(model.MarketModel):
    """The Mesa model of a market, to be stepped by hand.

        with Market(load()) as market:
            while market.running:
                market.step()
            result = market.result()

    Args:
        scenario: What `load` returned.
        broker: "auto", "memory", "mqtt://HOST:PORT" or "mqtts://HOST:PORT".
        progress: Called with a `Progress` as the sites reply.
        run: The run's name in topics, by which outside agents join. Generated if None.
        dask: The address of a Dask scheduler whose workers host the homes.
        checkpoint: A folder in which the run is saved after each day. If it holds a checkpoint,
            the run resumes from that. The checkpoint is removed when the run is complete.

    Raises:
        InputError: The run's name is invalid, or outside agents or Dask are to use the in-memory
            bus, or the run cannot resume from the checkpoint.
    """

    def result(self) -> Result:
        """Run the rest of the market.

        Returns:
            The result, with its tables, story and figures.

        Raises:
            FlexmarketError: The market failed, or was closed before it had finished.
        """
        result = Result.of(super().result())
        if self.checkpoint is not None and result.summary["cut_short"] != "interrupt":
            remove_checkpoint(self.checkpoint)
        return result


def run(
    scenario: Scenario | str | Path | None = None,
    broker: str = "auto",
    progress: Listener | None = None,
    name: str | None = None,
    dask: str | None = None,
    checkpoint: str | Path | None = None,
) -> Result:
    """Run a market to its end. No result is written until its `save` is called.

    Args:
        scenario: A loaded scenario, or anything that `load` takes.
        broker: "auto", "memory", "mqtt://HOST:PORT" or "mqtts://HOST:PORT".
        progress: Called with a `Progress` as the sites reply.
        name: The run's name in topics, by which outside agents join. Generated if None.
        dask: The address of a Dask scheduler whose workers host the homes.
        checkpoint: A folder in which the run is saved after each day. If it holds a checkpoint,
            the run resumes from that. The checkpoint is removed when the run is complete.

    Returns:
        The result, with its tables, story and figures. A declined offer is a result too.

    Raises:
        InputError: The scenario or an argument is invalid.
        FlexmarketError: The market could not finish, for example because the broker was lost.
    """
    if not isinstance(scenario, Scenario):
        scenario = load(scenario)
    with Market(scenario, broker, progress, name, dask, checkpoint) as market:
        return market.result()
