"""The routes that tell how the daemon and its instruments are."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from spinstop.service.controller.controller import Controller
from spinstop.service.daemon.disk import DiskWatch
from spinstop.service.models import Health, Instrument
from spinstop.service.worker.protocol import VERSION

# The client of release 0.1 refuses the whole list of instruments if it names any other kind.
_FIRST_KINDS = ("fid", "cpmg", "hypercomplex", "vacsy")


def create_router(controller: Controller) -> APIRouter:
    router = APIRouter(tags=["daemon"])

    @router.get("/instruments")
    async def list_instruments(all_kinds: bool = False) -> list[Instrument]:
        """What is connected, and what it offers.

        Without `all_kinds`, the samples are only those of `fid`, `cpmg`, `hypercomplex` and `vacsy`.
        """
        instruments = await controller.instruments()
        return instruments if all_kinds else [_with_first_kinds(each) for each in instruments]

    @router.get("/health")
    async def get_health() -> Health:
        """The state of the daemon and its worker."""
        services = controller.services
        worker, store_error = services.worker.health(), services.store.database.write_error
        lost = worker.state != "ready" and (worker.restarts > 0 or worker.state == "waiting")
        return Health(
            status="degraded" if lost or store_error else "ok",
            version=VERSION,
            worker=worker,
            store_error=store_error,
            feed=services.feed.address,
            active_runs=len(controller.active_runs()),
            viewers=services.viewers.count,
            disk=DiskWatch(controller).health(),
            max_upload_bytes=services.config.max_upload_bytes,
        )

    return router


def _with_first_kinds(instrument: Instrument) -> Instrument:
    samples = tuple(sample for sample in instrument.samples if sample.kind in _FIRST_KINDS)
    return instrument.model_copy(update={"samples": samples})


def create_metrics_router(controller: Controller) -> APIRouter:
    router = APIRouter(include_in_schema=False)

    @router.get("/metrics")
    async def get_metrics() -> Response:
        return Response(generate_latest(controller.services.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    return router
