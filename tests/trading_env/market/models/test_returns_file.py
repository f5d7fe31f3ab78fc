import pytest

from trading_env import ResampledReturns

CLEAN = "date,close,return\n2024-01-11,100,\n2024-01-12,101,0.01\n2024-01-13,98.5,-0.025\n"
CLEAN += "2024-01-14,99,0.005\n"
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def run(content, column=None):
        (tmp_path / "r.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return ResampledReturns.from_file(tmp_path / "r.csv", column).returns

    return run


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        ("Résumé 2024\r\n\r\n" + CLEAN.upper().replace("\n", "\r\n")).encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace("-0.025", "\u22122.5%"),
        HEADER + "".join(reversed(ROWS)),
        "day,r\n14/01/2024,0.005\n13/01/2024,-0.025\n12/01/2024,0.01\n",
        ",r\n0,NaN\n1,0.01\n2,-0.025\n3,5e-3\n",
        "0.01\n-0.025\n\n0.005",
        "Rendite\n0,01\n-0,025\n0,005\n",
        CLEAN + "Total,,-0.01\n",
        "Returns of 2024\nday,r (%)\n1,1\n2,-2.5\n3,0.5\n",
        "day,close,return\n-,USD,bps\n1,9.5,100\n2,9.5,-250\n3,9.5,50\n",
    ],
    ids=range(13),
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, saved):
    assert read(saved) == pytest.approx([0.01, -0.025, 0.005])


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        (CLEAN.replace("-0.025", "oops"), None, "line 4: 'oops' is not a return"),
        (CLEAN.replace("-0.025", ""), None, "line 4: '' is not a return"),
        (CLEAN.replace("return", "r"), None, r"2 columns .*close, r.*price_model.column"),
        (CLEAN, "retrun", "Did you mean 'return'"),
        (CLEAN, "Close", "look like prices"),
        (HEADER, None, "holds no numbers"),
    ],
    ids=range(6),
)
def test_a_faulty_file_gets_its_cause(read, content, column, message):
    with pytest.raises(ValueError, match=message):
        read(content, column)
