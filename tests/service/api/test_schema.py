"""The API against its own schema, and that schema against the released one."""

import copy
import json
from operator import ge, le
from pathlib import Path

import pytest
import requests
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance, status_code_conformance

pytestmark = pytest.mark.process

RELEASED = json.loads((Path(__file__).parents[2] / "fixtures" / "openapi.json").read_text(encoding="utf-8"))
ROUTES = [(path, method) for path, methods in RELEASED["paths"].items() for method in methods]

# For each bound on a request: whether a new value admits all that an old one did.
_BOUNDS = dict.fromkeys(["minimum", "exclusiveMinimum", "minLength", "minItems"], le)
_BOUNDS |= dict.fromkeys(["maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties"], ge)


def walk(node, schema, place=()):
    """Each object of the schema with its place. References are followed, so models may be renamed."""
    if isinstance(node, dict):
        if "$ref" in node:
            node = schema["components"]["schemas"][node["$ref"].rpartition("/")[2]]
        yield place, node
        for key, child in node.items():
            if key != "default":
                yield from walk(child, schema, place if key == "anyOf" else (*place, key))
    elif isinstance(node, list):
        for child in node:
            name = child.get("name") if isinstance(child, dict) else None
            yield from walk(child, schema, (*place, name) if name else place)


def read(schema):
    """What the API offers, what it demands of a request, and the bounds that it sets."""
    offers, demands, bounds = set(), set(), {}
    for place, node in walk(schema["paths"], schema):
        offers |= {place, *((*place, value) for value in node.get("enum", ()))}
        if isinstance(node.get("type"), str):
            offers.add((*place, node["type"]))
        if "responses" not in place:
            required = node.get("required") or ()
            demands |= {place} if required is True else {(*place, name) for name in required}
            bounds |= {(*place, name): node[name] for name in _BOUNDS if name in node}
    return offers, demands, bounds


def breaks(old, new):
    """The places at which a client of the old schema could fail."""
    (offered, demanded, bounded), (offers, demands, bounds) = read(old), read(new)
    tighter = {
        place
        for place, bound in bounds.items()
        if place[:-1] in offered and not (place in bounded and _BOUNDS[place[-1]](bound, bounded[place]))
    }
    return (offered - offers) | {place for place in demands - demanded if place[:-1] in offered} | tighter


@pytest.fixture
def schema(rig):
    return rig.http.get(f"{rig.url}/openapi.json").json()


def test_all_that_was_released_is_still_there(schema):
    assert breaks(RELEASED, schema) == set()


@pytest.mark.parametrize(
    ("change", "is_a_break"),
    [
        (lambda paths, models: paths.pop("/api/v1/health"), True),
        (lambda paths, models: models["Line"]["properties"].pop("width_hz"), True),
        (lambda paths, models: models["Line"]["properties"]["amplitude"].update(type="string"), True),
        (lambda paths, models: models["Run"]["properties"]["state"]["enum"].pop(), True),
        (lambda paths, models: models["StartRequest"].update(required=["label"]), True),
        (lambda paths, models: models["StartRequest"]["properties"]["label"].update(maxLength=9), True),
        (lambda paths, models: paths["/api/v1/runs"]["get"]["parameters"].pop(), True),
        (lambda paths, models: models["StartRequest"]["properties"]["label"].update(maxLength=999), False),
        (lambda paths, models: models["StartRequest"]["properties"].update(new={"maximum": 1}), False),
        (lambda paths, models: paths.update({"/new": paths["/api/v1/runs"]}), False),
    ],
)
def test_the_comparison_tells_removals_from_additions(change, is_a_break):
    changed = copy.deepcopy(RELEASED)
    change(changed["paths"], changed["components"]["schemas"])
    assert bool(breaks(RELEASED, changed)) == is_a_break


@pytest.mark.parametrize(("path", "method"), ROUTES)
def test_generated_requests_get_the_answers_that_the_schema_lists(rig, schema, path, method):
    operation = schemathesis.openapi.from_dict(schema)[path][method]
    can_be_wrong = bool(schema["paths"][path][method].keys() & {"parameters", "requestBody"})
    modes = list(schemathesis.GenerationMode) if can_be_wrong else [schemathesis.GenerationMode.POSITIVE]
    known = rig.wait(rig.play({"batch": 8}, max_transients=8))["id"]
    logged = len(rig.log())

    # Each upload starts a process.
    @settings(
        max_examples=3 if path.endswith("upload") else 15,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],
    )
    @given(st.one_of([operation.as_strategy(generation_mode=mode) for mode in modes]), st.booleans())
    def ask(case, real_run):
        if real_run and "{run_id}" in path:
            case.path_parameters = {"run_id": known}
        answer = case.call(base_url=rig.url, session=session, timeout=60)
        if answer.status_code in (200, 201) and method != "get":
            rig.stop_all()
        checks = [not_a_server_error, status_code_conformance, response_schema_conformance]
        case.validate_response(answer, checks=checks)

    with requests.Session() as session:
        session.trust_env = False
        ask()
    assert "traceback" not in rig.log()[logged:]
