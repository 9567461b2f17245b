"""JAX arrays whose rows are sharded. Each process reduces its own shards, on their devices."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import TypeVar

import jax
import numpy as np

from jaxci._data.chunks import Chunk
from jaxci._data.elsewhere import has_sharded_rows
from jaxci._mode import is_accelerator
from jaxci._partitions.sources import ROWS_AT_ONCE, Columns, OfPart, Source, on_columns, rows_of
from jaxci._types import Foreign

T = TypeVar("T")
_ROWS_ON_A_CARD = 2**24  # at once: 134 MB a column, of which its features make a few copies


class OfShards(Source):
    to_memory = "Gather the rows with jax.experimental.multihost_utils.process_allgather"

    def __init__(self, items: Sequence[Foreign], labels: Sequence[Foreign]) -> None:
        """Whatever is not sharded must be whole in every process."""
        lead = next(filter(has_sharded_rows, jax.tree.leaves(list(items))))
        self.devices = tuple(sorted(lead.sharding.device_set, key=lambda device: device.id))
        self._by_rows = jax.NamedSharding(lead.sharding.mesh, jax.P(lead.sharding.spec[0]))
        self._is_shared, self._count = not lead.is_fully_addressable, len(items)
        for each in (*items, *labels):
            if rows_of(each) != len(lead):
                raise ValueError(
                    f"The sharded data have {len(lead)} rows, but another item or the labels have "
                    f"{rows_of(each)}. For independent samples, pass paired=False."
                )
        self._each = [on_columns(self._alike, each) for each in (*items, *labels)]
        own = (shard for shard in self._alike(lead).addressable_shards if not shard.replica_id)
        self._shards = sorted(own, key=lambda shard: shard.index[0].start)

    def _alike(self, x: Foreign) -> Foreign:
        return jax.device_put(x, self._by_rows) if has_sharded_rows(x) else x

    def _chunks(self, shard: Foreign, step: int, to_host: bool) -> Iterator[Chunk]:
        first, last = shard.index[0].start, shard.index[0].stop

        def part(x: Foreign, start: int) -> Foreign:
            if not has_sharded_rows(x):
                return x[start : min(start + step, last)]
            own = next(each.data for each in x.addressable_shards if each.device == shard.device)
            own = np.asarray(own) if shard.device.platform == "cpu" and to_host else own
            rows = own[start - first : start - first + step]
            return np.asarray(rows) if to_host else rows

        for start in range(first, last, step):
            own = [on_columns(partial(part, start=start), each) for each in self._each]
            name, device = f"the shard on device {shard.device.id}", shard.device
            yield Chunk(name, own[: self._count], own[self._count :], device)

    def _from_all(self, find: Callable[[], list[tuple[int, T]]]) -> list[T]:
        """What each process finds, in the order of the rows. All raise an error that one meets."""
        found: list[tuple[int, T]] | Exception
        try:
            found = find()
        except Exception as error:
            found = error
        every: list[Foreign] = _gathered(found) if self._is_shared else [found]
        for each in every:
            if isinstance(each, Exception):
                raise each
        return [
            value for _, value in sorted((x for each in every for x in each), key=lambda x: x[0])
        ]

    def start(self, rows: int) -> Iterator[Chunk]:
        def firsts() -> list[tuple[int, Chunk]]:
            each = ((shard, next(self._chunks(shard, rows, True))) for shard in self._shards)
            return [(shard.index[0].start, chunk._replace(device=None)) for shard, chunk in each]

        return iter(self._from_all(firsts))

    def reduced(self, of_part: OfPart[T], merge: Callable[..., T], columns: Columns) -> T:
        def of_shard(shard: Foreign) -> T:
            stays = is_accelerator(shard.device)
            chunks = self._chunks(shard, _ROWS_ON_A_CARD if stays else ROWS_AT_ONCE, not stays)
            return of_part(chunks, shard.index[0].start)

        def own() -> list[tuple[int, T]]:
            first = [shard.index[0].start for shard in self._shards[:1]]
            return [(start, reduce(merge, map(of_shard, self._shards))) for start in first]

        return merge(*self._from_all(own))


def _gathered(value: object) -> list[Foreign]:
    """Each process's."""
    from jax.experimental.multihost_utils import process_allgather

    own = np.frombuffer(pickle.dumps(value), np.uint8)
    longest = process_allgather(np.int64(len(own))).max()
    return [pickle.loads(each) for each in process_allgather(np.pad(own, (0, longest - len(own))))]
