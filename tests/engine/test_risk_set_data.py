"""The arrays of `risk_sets`: where their rows came from, and checking an equation on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, intervals, random_intervals, same

import eejax as ee
from eejax.equations import divide, event_sum, kaplan_meier, risk_sum

TABLE = random_intervals(2, 40).sample(frac=1, random_state=0)


def cox(beta, data, w, weight_at_risk=None):
    x, events = data["x"][:, 0], data["events"]
    risk = (w if weight_at_risk is None else weight_at_risk)[data["subject"]] * jnp.exp(beta * x)
    seen = event_sum(events, w[events.subject], len(data["time"]))
    means = divide(risk_sum(data["sets"], risk * x), risk_sum(data["sets"], risk), seen != 0)
    return (w[events.subject] * events.mass) @ data["event_x"][:, 0] - seen @ means


@pytest.mark.parametrize("text", [False, True])
def test_each_row_tells_its_row_of_the_table_and_its_id(text):
    table = TABLE.assign(id="P" + TABLE.id.astype(str)) if text else TABLE
    events = intervals(table).subset("site > 0")
    merged, data = events.risk_sets("age"), events.risk_sets(merge=False)
    count = len(np.unique(merged["row"]))
    assert merged["id"][:count].tolist() == table.id.iloc[merged["row"][:count]].tolist()
    close(merged["x"][:, 0], table.age.iloc[merged["row"]], 0)
    dose = table[["dose"]].to_numpy()
    data |= {"x": dose[data["row"]], "event_x": dose[data["event_row"]]}
    fit = ee.solve(cox, data, 0.0, units=events.n_subjects)
    same(fit, ee.fit_rates(events, multiplicative="dose"))
    close(
        jax.jit(lambda data: ee.root(cox, data, 0.0, jnp.ones(events.n_subjects)))(data),
        fit.theta,
        1e-4,
    )


def verdicts(equation, data):
    table = ee.check_equation(equation, data, 0.3, units=40).table
    return table.passed[["weight 0 drops a unit", "weight 2 copies a unit"]].tolist()


def test_the_weights_are_checked_without_select():
    data = intervals(TABLE, terminal="death").risk_sets("dose", strata="site", deaths=True)
    assert verdicts(cox, data) == [True, True]
    assert verdicts(lambda b, d, w: cox(b, d, w, jnp.ones_like(w)), data) == [False, False]

    def with_more(beta, data, w):
        return cox(beta, data, w) + w @ data["own"] * kaplan_meier(data, w, "deaths")[5]

    assert verdicts(with_more, data | {"own": np.arange(40.0)}) == [True, True]


def test_an_init_with_leaves_that_are_no_arrays():
    with pytest.raises(ee.DataError, match=r"eqx\.partition"):
        ee.solve(
            lambda t, y, w: w @ y, np.ones(30), {"weights": np.zeros(2), "activation": jax.nn.relu}
        )
