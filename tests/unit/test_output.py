"""How an attempt's output is cut, bounded and masked."""

import json

from wakeline.domain.masks import Masks
from wakeline.projections.output import AttemptKey, OutputIndex, lines_in, omission_before
from wakeline.projections.output_buffer import OutputBuffer
from wakeline.projections.run_state import Progress

KEY = AttemptKey("charge", 1)
MIB = 1024 * 1024


class Store:
    def __init__(self):
        self.buffer = OutputBuffer(KEY)
        self.fields = {}

    def write(self, changes=None):
        changes = changes or self.buffer.changes()
        self.fields |= changes.fields
        for field in changes.dropped:
            self.fields.pop(field, None)
        self.buffer.note_stored(changes)

    @property
    def index(self):
        return OutputIndex.parse(self.fields[KEY.index_field])

    def lines(self):
        chunks = [self.fields[KEY.log_field(number)] for number in self.index.log_chunks_from(0)]
        return [line for chunk in chunks for line in lines_in(KEY, chunk)]


def numbered(first, count):
    return [(1.0, "stdout", f"{number:099}") for number in range(first, first + count)]


def test_a_log_of_under_one_mebibyte_is_kept_whole():
    store = Store()
    store.buffer.add(numbered(0, 10_400))
    store.write()
    assert [int(line.text) for line in store.lines()] == list(range(10_400))
    assert store.buffer.changes().fields == {}


def test_a_longer_log_keeps_its_beginning_and_end_and_counts_the_rest():
    store = Store()
    for first in range(0, 50_000, 1000):
        on_its_way = store.buffer.changes()
        store.buffer.add(numbered(first, 1000))
        store.write(on_its_way)
    store.write()
    numbers = [int(line.text) for line in store.lines()]
    assert (numbers[:5000], numbers[-5000:]) == (list(range(5000)), list(range(45_000, 50_000)))
    assert len(numbers) * 100 + store.index.omitted_bytes == 50_000 * 100
    assert len(numbers) * 100 <= MIB
    assert len(store.fields) == len(store.index.log_chunks_from(0)) + 1
    assert "1,234 bytes were left out" in omission_before(store.lines()[0], 1234).text


def test_one_huge_line_is_bounded_too_while_the_store_is_away():
    store = Store()
    store.buffer.add([(1.0, "stdout", "é" * 5 * MIB + "\nthe end")])
    assert sum(len(text.encode()) for text in store.buffer.changes().fields.values()) < 1.01 * MIB
    store.write()
    assert store.lines()[-1].text == "the end"


def test_values_keep_their_order_and_only_the_latest_progress_stands():
    store = Store()
    values = [{"token": "x" * 5000, "n": number} for number in range(9)]
    store.buffer.add([(1.0, "stream", json.dumps(value)) for value in values])
    store.buffer.add([(1.0, "progress", [1, 4, None]), (1.0, "progress", [1500, 4000, "rows"])])
    store.write()
    chunks = [store.fields[KEY.stream_field(at)] for at in range(store.index.stream_chunks)]
    assert [value for chunk in chunks for value in json.loads(chunk)] == values
    assert (str(store.index.progress), str(Progress(0.5))) == ("1,500 of 4,000: rows", "0.5")


def test_a_secret_is_masked_however_it_is_spelled():
    masks = Masks()
    secret = 'p@ss "word"\nsecond line'
    masks.add(secret, "${KEY}")
    masks.add("p@ss", "${SHORT}")
    text = f"{secret} {json.dumps(secret)} {secret!r} p%40ss second line"
    assert masks.apply(text) == """${KEY} "${KEY}" '${KEY}' ${SHORT} ${KEY}"""
