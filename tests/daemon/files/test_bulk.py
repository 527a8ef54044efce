"""The fast path for a large table gives the same result as the slow path."""

import io

import numpy as np
import pandas as pd
import pytest

from daemon.files import reader
from ies_model.errors import InputError

ROWS = 1200
TIMES = pd.date_range("2023-10-22", periods=ROWS, freq="15min", tz="Europe/Berlin", name="time")
FRAME = pd.DataFrame(
    np.random.default_rng(0).uniform(0, 2000, (ROWS, 2)).round(2), TIMES, ["load", "pv (Wh)"]
)
FRAME.iloc[[3, 700], 1] = np.nan
LOCAL = FRAME.tz_localize(None)
PLAIN = FRAME.to_csv()


def workbook(frame):
    frame.to_excel(saved := io.BytesIO(), startrow=2, startcol=1)
    return saved.getvalue()


def with_line_800(text):
    lines = PLAIN.splitlines()
    lines[799] = text.format(lines[799].split(",")[0])
    return "\n".join(lines)


FAST = {
    "plain": PLAIN,
    "german": LOCAL.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", na_rep="N/A").encode("utf-16"),
    "title and total": f"Plant 7\n\n{PLAIN}Total,1,2\n",
    "quoted": FRAME.to_csv(quoting=1),
    "long": FRAME.melt(ignore_index=False).to_csv(),
    "flags": FRAME.assign(status=["ok", "ok", "invalid"] * 400).to_csv(),
    "date and clock": LOCAL.assign(Uhrzeit=TIMES.strftime("%H.%M"))
    .rename(columns={"Uhrzeit": "Zeit"})
    .to_csv(date_format="%Y-%m-%d"),
    "epoch": FRAME.set_axis(TIMES.as_unit("ns").asi8).to_csv(index_label="time"),
    "short row": with_line_800("{},5"),
    "workbook": workbook(LOCAL),
    "text in a workbook": workbook(LOCAL.astype(object).replace(LOCAL.iloc[800, 0], "7,5")),
}
SLOW = {
    "empty line": with_line_800(""),
    "comment": with_line_800("# {},1,2"),
    "unit in a cell": with_line_800("{},5,1 Wh"),
    "thousands": with_line_800('{},"1,234.5",1'),
    "header again": with_line_800("time,pv (Wh),load"),
    "subtotal": with_line_800("Total,1,2"),
}


@pytest.mark.parametrize("form", FAST | SLOW)
def test_the_fast_and_the_slow_path_agree(read, monkeypatch, form):
    content = (FAST | SLOW)[form]
    plain_table = reader.plain_table
    tables = []

    def spy(*given):
        tables.append(plain_table(*given))
        return tables[0]

    monkeypatch.setattr(reader, "plain_table", spy)
    fast = read(content)
    assert (tables[0] is not None) == (form in FAST)
    monkeypatch.setattr(reader, "plain_table", lambda *given: None)
    slow = read(content)
    pd.testing.assert_frame_equal(fast.frame, slow.frame, check_exact=True)
    assert (fast.notes, fast.units) == (slow.notes, slow.units)


@pytest.mark.parametrize("text", ["{},high,1", "{},inf,1", "{},1,5,2", "noon,1,2", '{},"1,2', "{},True,1"])
def test_a_fault_in_the_middle_is_named_by_its_line(read, text):
    with pytest.raises(InputError, match="line 800"):
        read(with_line_800(text))
