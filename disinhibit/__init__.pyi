from eqx_impl import *  # noqa: F403
from eqx_impl.data import *  # noqa: F403
from eqx_impl.training import *  # noqa: F403
from eqx_impl.verification import *  # noqa: F403

__version__: str
