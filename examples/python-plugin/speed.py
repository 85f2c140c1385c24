"""A step in Python: it adds `velocity_kmh`, and rejects rows with a negative `velocity`.

componentize-py --wit-path wit --world step-plugin \\
    componentize --python-path examples/python-plugin speed --output speed.wasm
"""

import json

from componentize_py_types import Err
from wit_world import exports
from wit_world.imports import types


class Step(exports.Step):
    factor = 3.6

    def configure(self, settings: str, input: list[types.Field]) -> types.Plan:
        if types.Field("velocity", types.Kind.DOUBLE) not in input:
            raise Err('needs a double column named "velocity"')
        # The bindings make a new object for each call, so settings are kept on the class.
        Step.factor = float(json.loads(settings).get("factor", Step.factor))
        writes = [types.Field("velocity_kmh", types.Kind.DOUBLE)]
        return types.Plan(reads=["velocity"], writes=writes, removes=[], stateful=False)

    def process(self, batch: types.Batch) -> types.Outcome:
        column = batch.columns[0]
        assert isinstance(column.values, types.Values_Double)
        speeds, valid = column.values.value, column.valid
        rejections = [
            types.Rejection(row, "velocity is negative")
            for row, speed in enumerate(speeds)
            if speed < 0 and (valid is None or valid[row // 8] >> row % 8 & 1)
        ]
        converted = types.Column(types.Values_Double([speed * Step.factor for speed in speeds]), valid)
        return types.Outcome(keep=None, columns=[converted], rejections=rejections, alerts=[])

    def save(self) -> bytes:
        return b""

    def restore(self, state: bytes) -> None:
        pass
