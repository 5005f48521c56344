import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eqx_impl._support import kernels
from eqx_impl._support.compiling import Compiled


def loop(x, unread, steps, operation):
    def body(x, _):
        return jnp.concatenate([operation(x), unread])[: len(x)], x

    return kernels.as_one_kernel(lambda: jax.lax.scan(body, x, length=steps))[0]


@pytest.mark.parametrize(
    ("steps", "operation", "is_marked"),
    [(5, jnp.sin, True), (1, jnp.sin, True), (0, jnp.sin, False), (5, jnp.sort, False)],
)
def test_a_loop_gives_the_same_as_one_kernel_also_if_xla_drops_an_argument(
    steps, operation, is_marked
):
    x = expected = np.linspace(1, 0, 300, dtype="float32")
    for _ in range(steps):
        expected = operation(expected)
    compiled, arguments = Compiled(loop), (x, x[:2], steps, operation)
    np.testing.assert_allclose(compiled(*arguments), expected, atol=1e-6)
    assert ("inlineable" in compiled.wait(*arguments).as_text()) == is_marked


def test_a_loop_that_xla_refuses_is_compiled_again_without_the_mark(monkeypatch):
    monkeypatch.setattr(kernels, "_fits_in_a_kernel", lambda operation: True)
    x = np.linspace(0, 1, 20_000, dtype="float32")
    found = Compiled(loop)(x, x[:2], 2, lambda x: x - x.mean())
    np.testing.assert_allclose(found, x - 0.5, atol=1e-5)
