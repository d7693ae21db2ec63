"""Small network files, and scenarios on them, written as users' tools write them."""

import json

import flexmarket


def frame(rows):
    """A table as pandapower saves it. `rows` is a list, or a mapping by index."""
    rows = rows if isinstance(rows, dict) else dict(enumerate(rows))
    columns = list(dict.fromkeys(key for row in rows.values() for key in row))
    data = [[row.get(key) for key in columns] for row in rows.values()]
    content = json.dumps({"columns": columns, "index": list(rows), "data": data})
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": content}


def pandapower_net(**tables):
    """A pandapower file. Elements are in service unless they say otherwise."""
    net = {}
    for table, rows in tables.items():
        rows = rows if isinstance(rows, dict) else dict(enumerate(rows))
        net[table] = frame({index: {"in_service": True} | row for index, row in rows.items()})
    return {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": net}


def with_options(network, **options):
    """A pandapower file with saved power-flow options."""
    return network | {"_object": network["_object"] | {"user_pf_options": options}}


def load_on(folder, network, buses, overrides=None):
    """Load a scenario with a synthetic home on each of `buses`, and a DSO."""
    sites = flexmarket.load(None, {"profiles.synthetic": len(buses)}).site_names
    (folder / "grid.json").write_text(network if isinstance(network, str) else json.dumps(network))
    rows = (f"{site},{bus}" for site, bus in zip(sites, buses, strict=True))
    (folder / "sites.csv").write_text("\n".join(["site,bus", *rows]))
    settings = {
        "profiles.synthetic": len(buses),
        "sites.file": str(folder / "sites.csv"),
        "grid.file": str(folder / "grid.json"),
        "buyers": [{"name": "dso", "role": "dso"}],
    }
    return flexmarket.load(None, settings | (overrides or {}))
