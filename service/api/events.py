"""The WebSocket of a run: a snapshot, then updates until the run ends."""

import asyncio
from contextlib import suppress

from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from spinstop.service.controller.controller import Controller
from spinstop.service.controller.states import UnknownRunError
from spinstop.service.daemon.viewers import MAX_VIEWERS, Update, Viewer
from spinstop.service.store.database import StoreError

_TRY_LATER = 1013
_NO_SUCH_RUN = 4404


def create_router(controller: Controller) -> APIRouter:
    router = APIRouter()
    viewers = controller.services.viewers

    @router.websocket("/runs/{run_id}/events")
    async def events(websocket: WebSocket, run_id: str) -> None:
        await websocket.accept()
        if viewers.count >= MAX_VIEWERS:
            await websocket.close(_TRY_LATER, f"the limit of {MAX_VIEWERS} viewers is reached")
            return
        with viewers.watch(run_id) as viewer:
            tasks = [
                asyncio.create_task(work) for work in (tell(websocket, viewer, run_id), _hear(websocket))
            ]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for task in tasks:
                    task.cancel()
        for task in done:
            # Starlette raises RuntimeError for a send that crosses the viewer's close.
            with suppress(WebSocketDisconnect, RuntimeError):
                task.result()

    async def tell(websocket: WebSocket, viewer: Viewer, run_id: str) -> None:
        try:
            update = Update("snapshot", await controller.fetch(run_id))
        except UnknownRunError:
            return await websocket.close(_NO_SUCH_RUN, "there is no such run")
        except StoreError:
            return await websocket.close(_TRY_LATER, "the store cannot be read")
        viewer.clear()
        await websocket.send_text(update.event_json())
        while update.run.reason is None:
            update, dropped = await viewer.next()
            controller.services.metrics.dropped_events.inc(dropped)
            await websocket.send_text(update.event_json(dropped))
            await asyncio.sleep(viewers.pause_s)
        return await websocket.close()

    return router


async def _hear(websocket: WebSocket) -> None:
    """Returns when the viewer has left. Whatever it says is ignored."""
    while (await websocket.receive())["type"] != "websocket.disconnect":
        pass
