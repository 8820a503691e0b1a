"""What a lab intends to run: its recipes, and the state of each instrument's queue."""

import json
from datetime import datetime

from spinstop.processing.types import Model, SettingError
from spinstop.service.models import Recipe
from spinstop.service.store.database import Database

MAX_RECIPES = 1000


class QueueState(Model):
    """Which runs are queued is in their own records. This adds their order and their times."""

    paused: str | None = None
    not_before: dict[str, datetime | None] = {}  # noqa: RUF012
    """For each run's id, in the order of the queue."""


def queue_state(database: Database, instrument: str) -> QueueState:
    for (state,) in database.rows(
        "SELECT queue FROM instruments WHERE name = ? AND queue NOTNULL", instrument
    ):
        return QueueState.model_validate_json(state)
    return QueueState()


def save_queue_state(database: Database, instrument: str, state: QueueState) -> None:
    with database.write() as db:
        db.execute(
            "INSERT INTO instruments (name, queue) VALUES (?, ?) "
            "ON CONFLICT (name) DO UPDATE SET queue = excluded.queue",
            (instrument, state.model_dump_json()),
        )


def recipes(database: Database, name: str | None = None) -> list[Recipe]:
    """All recipes in the order of their names, or the one of this name if there is one."""
    query = "SELECT name, settings FROM recipes WHERE ?1 IS NULL OR name = ?1 ORDER BY name COLLATE NOCASE"
    return [Recipe(name=name, settings=json.loads(text)) for name, text in database.rows(query, name)]


def save_recipe(database: Database, recipe: Recipe) -> None:
    """Replaces a recipe of the same name."""
    with database.write() as db:
        db.execute("INSERT OR REPLACE INTO recipes VALUES (?, ?)", (recipe.name, json.dumps(recipe.settings)))
        if db.execute("SELECT count(*) FROM recipes").fetchone()[0] > MAX_RECIPES:
            raise SettingError("name", f"there are already {MAX_RECIPES:,} recipes: delete one first")


def delete_recipe(database: Database, name: str) -> bool:
    """False if there was none of this name."""
    with database.write() as db:
        return db.execute("DELETE FROM recipes WHERE name = ?", (name,)).rowcount > 0
