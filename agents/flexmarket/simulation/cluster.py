"""Host a market's HEMS agents on the workers of a Dask cluster."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import mesa

from flexmarket.coordination.algorithms.registry import needs_site_data
from flexmarket.errors import FlexmarketError, InputError
from flexmarket.extras import require
from flexmarket.protocol.envelope import Horizon
from flexmarket.roles.hems.household import Household
from flexmarket.roles.hems.role import HemsRole
from flexmarket.scenario.scenario import Scenario
from flexmarket.simulation.factories import aggregator_config
from flexmarket.simulation.host import Host
from flexmarket.simulation.pool import run_here
from flexmarket.transport.brokers import is_this_machine
from flexmarket.transport.connect import open_link

_CONNECT_S = 8
_WORKER_S = 60
_LOOK_S = 1.0


@contextmanager
def open_client(address: str) -> Iterator[Any]:
    """Connect to a Dask scheduler, wait for a worker, and yield the `distributed.Client`."""
    require("distributed", "dask")
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise FlexmarketError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_S)
        except TimeoutError:
            raise FlexmarketError(f"The Dask cluster at {address} has no worker.") from None
        yield client


@contextmanager
def hosts_on(
    address: str, homes: Sequence[Household], scenario: Scenario, url: str, run: str
) -> Iterator[list[Future[None]]]:
    """Start one HEMS host on each Dask worker thread, with only its own homes' data.

    If a worker is lost, Dask restarts its host on another. Those homes lose their plans, like any
    HEMS that restarts.

    Args:
        address: The address of the Dask scheduler.
        homes: The homes to divide among the hosts.
        scenario: The scenario that is run.
        url: The URL of the broker.
        run: The name of the run.

    Yields:
        One future for each host, which fails if the host does.
    """
    with open_client(address) as client:
        places = [worker for worker, threads in client.nthreads().items() for _ in range(threads)]
        is_remote = not all(is_this_machine(urlsplit(place).hostname) for place in places)
        if is_remote and urlsplit(url).hostname in ("127.0.0.1", "localhost", "::1"):
            raise InputError(
                "--broker: workers on other machines need a broker that they can reach"
            )
        discloses = needs_site_data(scenario.settings.algorithm)
        horizon, tasks = aggregator_config(scenario).horizon, []
        for index, place in enumerate(places[: len(homes)]):
            arguments = (_Share(homes[index :: len(places)]), horizon, discloses, url, run)
            placement = {"workers": [place], "allow_other_workers": True}
            tasks.append(client.submit(_serve, *arguments, key=f"hems-{run}-{index}", **placement))
        yield [_followed(task) for task in tasks]


class _Share:
    """Wraps a host's homes, as Dask would search every item of a bare list for tasks."""

    def __init__(self, homes: Sequence[Household]) -> None:
        self.homes = homes


def _followed(task: Any) -> Future[None]:
    """Return a future that fails if the Dask task does, unless its worker was killed."""
    from distributed import KilledWorker

    future: Future[None] = Future()

    def end(_: object) -> None:
        error = task.exception() if task.status == "error" else None
        if isinstance(error, InputError):
            future.set_exception(error)
        elif error is not None and not isinstance(error, KilledWorker):
            future.set_exception(
                FlexmarketError(f"A Dask worker could not host its homes: {error}")
            )

    task.add_done_callback(end)
    return future


def _serve(share: _Share, horizon: Horizon, discloses: bool, url: str, run: str) -> None:
    """Host homes on a Dask worker until the run is closed or its client has gone."""
    from distributed import get_worker, secede

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    secede()  # frees the worker's thread slot, so that it can take over a lost worker's host
    model = mesa.Model()
    roles = [HemsRole(model, home, horizon, discloses) for home in share.homes]
    with open_link(url, user="host") as link:

        def look() -> None:
            link.call_later(_LOOK_S, look)

        host = Host(link, run, roles, run_here)
        host.start()
        look()
        for role in roles:
            while not role.finished and task.state != "cancelled":
                host.handle_event()
