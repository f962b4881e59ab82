"""A journal as a data frame."""

from pathlib import Path
from typing import TYPE_CHECKING

from randjax.drivers.checkpoints.folder import Folder, read_manifest
from randjax.drivers.checkpoints.journal import Journal, read_records
from randjax.drivers.checkpoints.settings import JAX_FUNCTION
from randjax.variables.columns import column_names
from randjax.variables.markers.stored import decoded_columns

if TYPE_CHECKING:
    import pandas as pd


def read_evaluations(checkpoint: Folder) -> "pd.DataFrame":
    """Return every finished evaluation in the checkpoint of a `BlackBox` or a `Study`.

    The columns are `evaluation` (the 1-based index), one for each coordinate of `x0`, such as
    `gain` or `offsets[1]`, and `value`, in the objective's own sign. The run may still be going.
    `known=` takes the frame as it is.
    """
    import pandas as pd

    folder = Path(checkpoint)
    manifest = read_manifest(folder)
    if manifest.settings.get("objective") == JAX_FUNCTION:
        raise ValueError(
            f"{folder} is the checkpoint of a JAX function, which keeps the method's state and no "
            "evaluations. Wrap the function in randjax.BlackBox to record them."
        )
    names, path = column_names(manifest.variables), folder / Journal.EVALUATIONS
    if not path.exists():
        return pd.DataFrame(columns=["evaluation", *names, "value"], dtype=float)
    records = read_records(path, len(names))
    columns = decoded_columns(manifest.markers, records["x"].astype(float))
    frame = pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)
    frame.insert(0, "evaluation", records["evaluation"].astype(int))
    frame.insert(len(frame.columns), "value", records["value"].astype(float))
    frame = frame.drop_duplicates("evaluation", keep="last")
    return frame.sort_values("evaluation", ignore_index=True)
