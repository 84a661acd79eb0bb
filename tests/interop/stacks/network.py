"""The names, and the pieces of diagate's configuration, that the tests share."""

from harness.diagate import REALM
from harness.lab import Lab

CSCF, HSS = f"cscf.{REALM}", f"hss1.{REALM}"
HSS_PORT = 3871

# More settings of the entry may follow.
ANY_CLIENT = f'[[client]]\nhost = "*.{REALM}"\n'
CX_ROUTE = f'[[route]]\nrealm = "{REALM}"\napplications = ["cx"]\n'


def pool(name: str, servers: str, settings: str = "") -> str:
    return f'[[pool]]\nname = "{name}"\n{settings}\n{servers}'


def one_pool(servers: str, client: str = "") -> str:
    return f'{ANY_CLIENT}{client}\n{pool("east", servers)}{CX_ROUTE}pool = "east"\n'


def table(lab: Lab, **pools: str) -> str:
    """A route that sends each of the users to the pool given for it."""
    rows = [f"{scheme}{user}@{REALM},{name}\n" for user, name in pools.items() for scheme in ("", "sip:")]
    lab.write("subscribers.csv", "identity,target\n" + "".join(rows))
    return f'{CX_ROUTE}subscribers = "subscribers.csv"\n'
