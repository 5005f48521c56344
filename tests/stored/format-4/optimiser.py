import optax
from rate import RATE


def make():
    return optax.sgd(RATE)
