"""A source feeds a sink and is not fed by it. The sink can be absent only with the source, which needs no sink."""

import numpy as np
import pytest
from pytest import approx

import structpop

CONTACTS, RECOVERY = np.array([[3, 0, 0], [0.5, 2, 0.3], [0, 0.4, 0.5]]), np.array([1, 1, 2])
NAMES = ["core", "mid", "low"]


@pytest.fixture(scope="module")
def groups():
    """The SIS model of Lajmanovich and Yorke (1976), with a core group that nobody else infects."""
    populations = {}
    for name, row, rate in zip(NAMES, CONTACTS, RECOVERY.tolist(), strict=True):
        force = " + ".join(f"{c} * {other}" for c, other in zip(row, NAMES, strict=True) if c)
        births = [{"influx": f"beta * ({force}) * (1 - {name})"}]
        populations[name] = {"mortality": rate, "births": births, "initial": {"birth_rate": 0.01}}
    return structpop.Model(parameters={"beta": 1 / 3}, populations=populations)


def rightmost(beta, infected):
    jacobian = beta * (1 - infected)[:, None] * CONTACTS - np.diag(beta * CONTACTS @ infected + RECOVERY)
    return np.linalg.eigvals(jacobian).real.max()


def test_a_source_that_grows_makes_the_empty_state_unstable(groups):
    found = structpop.equilibrium(groups.set(beta=0.4), guess=dict.fromkeys(NAMES, 0))
    assert found.stable is False
    assert found.eigenvalues[0] == approx(3 * 0.4 - 1, rel=1e-8)


def test_every_step_of_the_diagram_has_the_rightmost_eigenvalue(groups):
    """The model's own value lies on the source's threshold, where no family of equilibria must be seen."""
    diagram = structpop.continuation(groups, {"beta": (0.2, 0.8)})
    sink = 1 / np.linalg.eigvals(CONTACTS[1:, 1:] / RECOVERY[1:]).max()
    assert diagram.point_parameters.values[:, 0] == approx([1 / 3, sink], rel=1e-8)
    assert diagram.sizes["branch"] == 3 and not diagram.attrs["notes"]
    steps = diagram.isel(step=diagram.stable.notnull().values)
    exact = [
        rightmost(b, np.array(x))
        for b, *x in zip(steps.beta.values, *(steps[n].values for n in NAMES), strict=True)
    ]
    near = np.array(exact) > -0.6  # further left they are not sought
    assert steps.growth_rate.values[near] == approx(np.array(exact)[near], abs=1e-6)
    assert (steps.stable.values == (np.array(exact) < 0)).all()


def test_a_source_invades_an_empty_season():
    """The source's yearly map is N' = N / 2 + a N / (2 + N), which has the slope 1 at a = 1."""
    fish = {"mortality": "log(2)", "initial": {"cohorts": [{"number": 1}]}}
    influxes = {"source": "a * source / (1 + source)", "sink": "(0.5 * sink + 0.3 * source) / (1 + sink)"}
    births = {name: {"births": [{"influx": influx}]} for name, influx in influxes.items()}
    model = structpop.Model(
        parameters={"a": 2},
        populations={"source": fish, "sink": fish},
        events=[{"at": 1, "every": 1, "populations": births}],
    )
    diagram = structpop.continuation(model, {"a": (0.8, 1.3)}, budget=0)
    assert diagram.point_parameters.item() == approx(1, rel=1e-6)
    empty = diagram.isel(orbit=(diagram.orbit_branch == 1).values & diagram.orbit_stable.notnull().values)
    assert (empty.orbit_stable.values == (empty.orbit_parameters.values[:, 0] < 1)).all()
    both = diagram.isel(orbit=diagram.orbit_branch == 2).orbit_min
    source, sink = (both.sel(variable=name).values for name in influxes)
    assert sink == approx((0.5 * sink + 0.3 * source) / (1 + sink), rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("within_core", [1, 3])
def test_members_have_the_R0_of_their_whole_matrix_even_if_it_is_reducible(within_core, tmp_path):
    contacts = CONTACTS.copy()
    contacts[0, 0] = within_core
    rows = [",".join(map(str, [name, *row])) for name, row in zip(NAMES, contacts, strict=True)]
    (tmp_path / "c.csv").write_text("\n".join([",core,mid,low", *rows]))
    infected = {"each": "group", "mortality": "g", "births": [{"influx": "force * (1 - I)"}]}
    model = structpop.Model(
        sets={"group": {"members": NAMES, "parameters": {"g": RECOVERY.tolist()}}},
        tables={"c": {"file": str(tmp_path / "c.csv"), "by": ["group", "group"]}},
        populations={"I": infected | {"feels": {"force": {"sum": "c(group, other.group)"}}}},
    )
    found = structpop.demography(model).populations
    assert approx(np.linalg.eigvals(contacts / RECOVERY).real.max(), rel=1e-9) == found["I.mid"].R0
    assert approx(within_core, rel=1e-9) == found["I.core"].R0


@pytest.mark.parametrize("rate", ["2 * sick", "2 * sick / hosts"])
@pytest.mark.parametrize(("healthy", "infected"), [(0.5, 1.8), (1.5, 0.3), (0.5, 0.3)])
def test_rare_hosts_grow_as_the_better_of_their_healthy_and_their_infected_lineage(rate, healthy, infected):
    hosts = {
        "classes": ["S", "I"],
        "mortality": "1 + 0.2 * hosts",
        "births": [{"fecundity": "b * S + 0.1 * I", "class": "S"}, {"fecundity": "c * I", "class": "I"}],
        "transitions": [{"from": "S", "to": "I", "rate": rate}],
        "integrals": {"sick": "I"},
    }
    model = structpop.Model(parameters={"b": healthy, "c": infected}, populations={"hosts": hosts})
    found = structpop.equilibrium(model, guess={"hosts": 0})
    # By frequency the infection also takes the healthy who are born to its hosts, and so gains a little on them.
    least, most = max(healthy, infected) - 1, max(healthy, infected + 0.1 * ("/" in rate)) - 1
    assert least - 1e-8 < found.eigenvalues[0].real < most + 1e-8
    assert found.stable == (least < 0)


def test_a_population_that_has_just_invaded_has_the_rightmost_eigenvalue():
    """Where only a is present, the Jacobian is triangular."""
    start = {"initial": {"cohorts": [{"number": 0.3}]}}
    model = structpop.Model(
        parameters={"p": 0.9},
        populations={
            "a": start | {"mortality": "0.64 + 0.28 * a + 0.34 * b", "births": [{"fecundity": "p * 1.17"}]},
            "b": start | {"mortality": "1.08 + 0.54 * b", "births": [{"influx": "p * 0.83 * b"}]},
        },
        environment={"c": {"change": "p * (b + 1.23 * c) - (1.01 + 0.59 * c) * c", "initial": 0.3}},
    )
    diagram = structpop.continuation(model, {"p": (0.2, 3)}, cycles=False)
    alone = diagram.stable.notnull() & (diagram.a > 0) & (diagram.b == 0) & (diagram.c == 0)
    steps = diagram.isel(step=alone.values)
    exact = np.max([-0.28 * steps.a, 0.83 * steps.p - 1.08, 1.23 * steps.p - 1.01], axis=0)
    assert steps.growth_rate.values == approx(exact, abs=1e-6)
