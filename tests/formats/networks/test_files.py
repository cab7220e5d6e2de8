"""However a file was saved it reads the same, and whatever is wrong with it gives our own error."""

import bz2
import gzip
import io
import lzma
import zipfile

import pytest
from formats.networks.fuzzing import fuzz
from formats.networks.network_files import AUX, CDF, MATPOWER, assert_same_grid, raw, rawx, with_everything

from gridsleuth import InputError, is_network_file, read_network
from gridsleuth.formats import text as files


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


SAVED = {
    **{name: lambda text, name=name: text.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be")},
    **{name: lambda text, name=name: text.encode(name) for name in ("utf-32", "latin-1")},
    **{
        module.__name__: lambda text, module=module: module.compress(text.encode())
        for module in (gzip, bz2, lzma)
    },
    "dos": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "mac": lambda text: text.replace("\n", "\r").encode(),
    "zip": lambda text: zipped(model=text, readme="Notes"),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("text", [MATPOWER, raw(), rawx(), CDF, AUX], ids=["m", "raw", "rawx", "cdf", "aux"])
def test_however_it_was_saved(read, tmp_path, text, saved):
    network = read(SAVED[saved](text))
    assert is_network_file(tmp_path / "model")
    assert network.buses.name[0] == "Malmö"
    assert_same_grid(network, read(MATPOWER))


@pytest.mark.parametrize(
    "content",
    [
        b"time,vm_1\n0,1.0\n",
        b"0,1.02,3\n1,1.01,4\n",
        b"0 1.0\n1 1.0\n",
        b"PAR1\0\0",
        zipped(a="time,vm_1\n0,1"),
    ],
    ids=range(5),
)
def test_a_recording_is_not_a_network(read, tmp_path, content):
    with pytest.raises(InputError, match="in a known format"):
        read(content)
    assert not is_network_file(tmp_path / "model")


def test_paths_that_hold_nothing(read, tmp_path):
    with pytest.raises(InputError, match=r"absent\.raw: there is no such file"):
        read_network(tmp_path / "absent.raw")
    with pytest.raises(InputError, match="this is a folder"):
        read_network(tmp_path)
    for content in (b"", b"\xef\xbb\xbf \r\n", gzip.compress(b"")):
        with pytest.raises(InputError, match="the file is empty"):
            read(content)


def test_damaged_and_ambiguous_archives(read):
    with pytest.raises(InputError, match="damaged or cut short"):
        read(gzip.compress(MATPOWER.encode())[:-12])
    with pytest.raises(InputError, match="cannot be unpacked"):
        read(zipped(model=MATPOWER)[:-30])
    with pytest.raises(InputError, match="several networks: a, b"):
        read(zipped(a=MATPOWER, b=CDF))


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped(inner=zipped(model=content))])
def test_expansion_is_limited(read, monkeypatch, pack):
    monkeypatch.setattr(files, "EXPANSION_GRACE_BYTES", 1 << 20)
    with pytest.raises(InputError, match="expands more than 500 times"):
        read(pack(bytes(1 << 22)))


def test_size_is_limited(tmp_path):
    path = tmp_path / "large"
    path.write_bytes(bytes(3 << 20))
    with pytest.raises(InputError, match="larger than the limit of 2 MiB"):
        files.read_bytes(path, limit=2 << 20)


def test_streamed_text_survives_a_late_legacy_letter(tmp_path):
    path, text = tmp_path / "table", "a,b\n" * 50_000 + "Malmö,€\n"
    path.write_bytes(gzip.compress(text.replace("\n", "\r\n").encode("cp1252")))
    with files.open_text(path) as stream:
        assert stream.read() == files.read_text(path) == text


_SCRIPT = """define_constants; k = find(mpc.bus(:, PD) > 0 & ~isinf(mpc.bus(:, QD)));
if length(k) > 1, mpc.bus(k, [PD QD]) = mpc.bus(k, PD:QD) ./ 10^3; end
mpc.dcline = [1 7 1 10 9 0 0]; mpc.gen(end + 1, :) = mpc.gen(1, :)';
mpc.switch = [1 7 0 0 1 90 1]; mpc.storage = [2 5 1 0 0 0 0 0 0 0 0 0 0 0 0 0 1];
"""
_HEADED = raw(36, swshunt=["@! I,ID,ST,BINIT", "7,'1',1,9.5"], msline=["1,7,'&1',1,2"], droop=["'D',1"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [MATPOWER + _SCRIPT, raw(23), raw(29), with_everything(), _HEADED, rawx(), CDF, AUX],
    ids=["m", "23", "29", "35", "36", "rawx", "cdf", "aux"],
)
def test_only_our_own_error_escapes(read, text):
    fuzz(read, text, 400)
