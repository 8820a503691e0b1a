"""The routes under /queue and /recipes."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Path, Query

from spinstop.processing.types import SettingError
from spinstop.service.api.errors import refusals
from spinstop.service.api.requests import QueueEdit, StartRequest, given_fields
from spinstop.service.changes import merge_settings
from spinstop.service.controller.controller import Controller
from spinstop.service.controller.states import NotFoundError
from spinstop.service.models import Queue, Recipe, validated
from spinstop.service.store import plans

_RecipeName = Annotated[str, Path(min_length=1, max_length=100)]


def create_router(controller: Controller) -> APIRouter:
    router = APIRouter(tags=["plans"], responses=refusals(503))
    services, database = controller.services, controller.services.store.database

    @router.get("/queue")
    async def list_queues() -> list[Queue]:
        """For each instrument, the runs that wait for it."""
        return [queue.describe() for queue in controller.queues.values()]

    @router.patch("/queue/{instrument:path}", responses=refusals(400, 404, 413))
    async def arrange_queue(instrument: str, edit: QueueEdit) -> Queue:
        """Reorders an instrument's queue, pauses it, or lets it go on."""
        return await controller.arrange_queue(instrument, edit.order, edit.paused)

    @router.delete("/queue/{instrument:path}", status_code=204, responses=refusals(404))
    async def clear_queue(
        instrument: str, series: Annotated[str | None, Query(max_length=100)] = None
    ) -> None:
        """Deletes the runs that wait for an instrument, or only those of one series."""
        await controller.clear_queue(instrument, series)

    @router.get("/recipes")
    def list_recipes() -> list[Recipe]:
        """The saved settings, in the order of their names."""
        return plans.recipes(database)

    @router.put("/recipes/{name:path}", responses=refusals(400, 404, 413))
    async def save_recipe(name: _RecipeName, request: StartRequest) -> Recipe:
        """Saves the fields that the body gives under this name, in place of any that were saved under it."""
        if not name.isprintable() or name != name.strip() or {".", ".."} & set(name.split("/")):
            raise SettingError("name", "a recipe's name is printable text, with no space at either end")
        request = await with_recipe(controller, request)
        recipe = Recipe(
            name=name, settings=request.model_dump(mode="json", exclude_unset=True, exclude={"recipe"})
        )
        await services.write(plans.save_recipe, database, recipe)
        return recipe

    @router.delete("/recipes/{name:path}", status_code=204, responses=refusals(404))
    async def delete_recipe(name: _RecipeName) -> None:
        """Runs that were started from the recipe are not affected."""
        if not await services.write(plans.delete_recipe, database, name):
            raise NotFoundError(f"there is no recipe {name!r}")

    return router


async def with_recipe(controller: Controller, request: StartRequest) -> StartRequest:
    """The request, on top of the recipe that it names if it names one."""
    if request.recipe is None:
        return request
    for recipe in await asyncio.to_thread(plans.recipes, controller.services.store.database, request.recipe):
        return validated(StartRequest, merge_settings(recipe.settings, given_fields(request)))
    raise SettingError("recipe", f"there is no recipe {request.recipe!r}")
