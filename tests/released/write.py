"""Write the record of release 0.2.0. Run it with that release's package first on the path."""

import inspect
import json
import pickle

from tests.released import calls_0_2, surface

FOLDER = surface.HERE / "0.2.0"
# Results of kinds that the release's own samples lack.
STORED = [
    *("gmm", "glm percentile", "glm trials", "predict", "transform", "wald", "pool risks"),
    *("subgroups", "drtmle", "survival censoring", "cox propensity", "simulate", "plasmode"),
    *("sample_size", "composed"),
]

if __name__ == "__main__":
    results = {name: calls_0_2.result(name) for name in calls_0_2.CASES}
    record = {
        "signatures": surface.signatures(),
        "members": {
            key: surface.members(value)
            for key, value in surface.public_objects()
            if inspect.isclass(value) and not issubclass(value, Exception)
        },
        "attributes": {name: calls_0_2.attributes(results[name]) for name in STORED},
        "flags": surface.flags(),
        "fits": {name: calls_0_2.record(result) for name, result in results.items()},
    }
    lines = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in items.items())
        for part, items in record.items()
    )
    (FOLDER / "answers.json").write_text("{" + "\n},\n".join(lines) + "\n}}\n")
    (FOLDER / "more.pickle").write_bytes(pickle.dumps({name: results[name] for name in STORED}))
    (FOLDER / "more").mkdir(exist_ok=True)
    for name in set(STORED) - {"wald"}:
        results[name].save(FOLDER / "more" / f"{name.replace(' ', '-')}.json")
    calls_0_2.simulated(replicates=4, checkpoint=FOLDER / "more" / "checkpoint.json")
