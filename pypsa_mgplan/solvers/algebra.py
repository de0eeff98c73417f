"""Sparse sums of linopy expressions. Linopy's own operators are dense, and cost milliseconds a call."""

from collections.abc import Sequence

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy import LinearExpression as Expression
from scipy import sparse

TERM = "_term"


def expression(
    m: linopy.Model, coeffs: np.ndarray, labels: np.ndarray, const: np.ndarray, coords: Sequence[pd.Index]
) -> Expression:
    """The expression over `coords` whose terms lie along the last axis of `coeffs` and `labels`."""
    dims = [index.name for index in coords]
    absent = (coeffs == 0) | (labels < 0)
    data = {
        "coeffs": ([*dims, TERM], np.where(absent, 0.0, coeffs)),
        "vars": ([*dims, TERM], np.where(absent, -1, labels)),
        "const": (dims, const),
    }
    return Expression(xr.Dataset(data, coords={index.name: index for index in coords}), m)


def product(
    matrix: sparse.sparray | np.ndarray, terms: Expression | linopy.Variable, over: str | Sequence[str], index: pd.Index
) -> Expression:
    """`matrix @ terms`: the dimensions `over`, flattened, give way to `index`. Other dimensions stay."""
    summed = [over] if isinstance(over, str) else list(over)
    data = (terms.to_linexpr() if isinstance(terms, linopy.Variable) else terms).data
    kept = [dim for dim in data.const.dims if dim not in summed]
    shape = [data.sizes[dim] for dim in kept]
    rows = sparse.csr_array(matrix)
    rows.eliminate_zeros()

    # Pad every row to the same number of entries, as linopy stores them.
    counts = np.diff(rows.indptr)
    filled = np.arange(max(1, counts.max(initial=0))) < counts[:, None]
    columns, weights = np.zeros(filled.shape, int), np.zeros(filled.shape)
    columns[filled], weights[filled] = rows.indices, rows.data

    def gathered(array: xr.DataArray) -> np.ndarray:
        values = array.transpose(*kept, *summed, ...).to_numpy()
        return values.reshape(*shape, rows.shape[1], -1)[..., columns, :]

    coeffs = np.nan_to_num(gathered(data.coeffs)) * weights[..., None]
    const = (np.nan_to_num(gathered(data.const))[..., 0] * weights).sum(axis=-1)
    flat = (*shape, len(index), -1)
    coords = [*(data.indexes[dim].rename(dim) for dim in kept), index]
    return expression(terms.model, coeffs.reshape(flat), gathered(data.vars).reshape(flat), const, coords)


def selection(positions: np.ndarray, size: int) -> sparse.csr_array:
    """The matrix whose row i picks entry `positions[i]`; a negative position picks nothing."""
    rows = np.flatnonzero(positions >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, positions[rows])), shape=(len(positions), size))


def pick(terms: Expression | linopy.Variable, over: str, labels: object, index: pd.Index) -> Expression:
    """The entries at `labels` along `over`, relabelled as `index`. An unknown label gives zero."""
    known = terms.indexes[over]
    return product(selection(known.get_indexer(labels), len(known)), terms, over, index)


def over(values: object, *coords: pd.Index) -> xr.DataArray:
    """Plain values, labelled."""
    shape = [len(index) for index in coords]
    return xr.DataArray(np.broadcast_to(np.asarray(values, float), shape), coords=coords)


def numbered(name: str, count: int) -> pd.Index:
    return pd.RangeIndex(count, name=name)
