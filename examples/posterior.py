"""Sample the posterior of ε and θ with BlackJAX, beside the ellipse of `fit`. Needs `blackjax`."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
grid, NOISE = js.Grid(128), 0.2
u0 = js.initial.noise(grid, 0, amplitude=0.3, correlation_length=0.2)


def model(params):
    equation = js.AllenCahn(eps=params["eps"], potential=js.Logarithmic(theta=params["theta"]))
    return js.solve(equation, grid, u0, [0, 1, 2, 4], dt=0.1).us[1:]


def log_posterior(x):
    """With a flat prior. A run that fails is NaN, and the sampler rejects it."""
    return -(((model({"eps": x[0], "theta": x[1]}) - data) / NOISE) ** 2).sum() / 2


truth = {"eps": 0.1, "theta": 0.4}
data = model(truth) + np.random.default_rng(0).normal(0, NOISE, (3, 128))
result = js.fit(model, {"eps": 0.15, "theta": 0.5}, data, sigma=NOISE)

# The fit gives the sampler its start and its metric, so that it needs no warm-up.
best, errors = (jnp.array(list(part.values())) for part in (result.params, result.stderr))
sampler = blackjax.nuts(log_posterior, 0.7, result.correlation * jnp.outer(errors, errors))


def draw(state, key):
    state, _ = sampler.step(key, state)
    return state, state.position


_, samples = jax.lax.scan(draw, sampler.init(best), jax.random.split(jax.random.key(0), 500))
print(result, f"sampled: {samples.mean(0)} ± {samples.std(0)}", sep="\n")
ax = js.plot.fit(result, grid, truth=truth)[3]
ax.plot(*samples.T, "k.", markersize=1)
ax.figure.savefig("posterior.png", dpi=80)
