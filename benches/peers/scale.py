"""Time and memory on fields too large for an exact answer, in single precision."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import scipy.signal
from numpy.typing import NDArray
from problems import Shape, blur, well_boxes
from service import BINARY, METHODS, serve

MEMBERS = 100

SHAPES: dict[str, Shape] = {
    "1e5": (93, 93, 12),
    "1e6": (200, 200, 25),
    "1e7": (430, 430, 54),
    "dense": (317, 317, 1),
}


def write_members(shape: Shape, file: Path) -> NDArray[np.float32]:
    """An autoregression along each axis, a layer at a time, so that it need not fit in memory."""
    rng, (nx, ny, nz) = np.random.default_rng(0), shape
    members = np.lib.format.open_memmap(file, "w+", np.float32, (nx * ny * nz, MEMBERS))
    layers = members.reshape(nz, ny, nx, MEMBERS)
    filters = np.array([[np.sqrt(1 - 0.85**2), 0], [1, -0.85]], np.float32)
    for k in range(nz):
        layer = rng.standard_normal((ny, nx, MEMBERS), np.float32)
        for axis in (0, 1):
            layer = scipy.signal.lfilter(filters[0], filters[1], layer, axis).astype(np.float32)
        layers[k] = 0.6 * layers[k - 1] + 0.8 * layer if k else layer
    members.flush()
    return members


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="+", choices=SHAPES)
    parser.add_argument("--binary", type=Path, default=BINARY)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["enkf", "enif"])
    args = parser.parse_args()
    for size in args.sizes:
        rng, shape, dense = np.random.default_rng(1), SHAPES[size], size == "dense"
        # `dense` has a known observation in every cell; the others learn H for 25 wells.
        operator = blur(shape[:2]) if dense else well_boxes(rng, shape, 25)
        with tempfile.TemporaryDirectory() as scratch:
            file = Path(scratch, "members.npy")
            responses = operator.astype(np.float32) @ write_members(shape, file)
            std = np.full(len(responses), 0.5)
            values = responses[:, 0] + std * rng.standard_normal(len(std))
            for method in args.methods:
                with serve(args.binary) as service:
                    session = service.client.create_session("case", {"field": shape})
                    session.set_observations("data", values, std)
                    if dense:
                        session.set_operator("data", "field", operator)
                    session.set_parameters("prior", "field", file)
                    session.set_responses("prior", "data", responses)
                    cost = service.measure(session, METHODS[method])
                cells = operator.shape[1]
                print(f"{cells:9} cells {len(std):7} data  {method:9}{cost}", flush=True)


if __name__ == "__main__":
    main()
