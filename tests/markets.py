"""Small markets for tests that run the real agents."""

import flexmarket

QUICK = {"profiles.synthetic": 4, "solver.name": "highs", "solver.workers": 0}


def window(kwh, start="20:00", end="21:00", direction="up", **more):
    return {"start": start, "end": end, "direction": direction, "kwh_per_period": kwh, **more}


def buyer(name, *requests, **terms):
    role = "brp" if name.startswith("brp") else "dso"
    return {"name": name, "role": role, "requests": list(requests), **terms}


def scenario(*buyers, **overrides):
    """Four synthetic homes. A double underscore in a setting's name stands for a dot."""
    settings = {key.replace("__", "."): value for key, value in overrides.items()}
    return flexmarket.load(None, QUICK | {"buyers": list(buyers)} | settings)


def run(*buyers, **overrides):
    case = scenario(*buyers, **overrides)
    return case, flexmarket.run(case, broker="memory")
