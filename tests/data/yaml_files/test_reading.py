import pytest

from orchestrator import InputError
from orchestrator.data.yaml_files import parse_value, read_yaml


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "file.yaml").write_text(text, encoding)
        return read_yaml(tmp_path / "file.yaml")

    return read


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("010", 10),
        ("20_000", 20_000),
        ("-.5", -0.5),
        ("-.inf", -float("inf")),
        ("TRUE", True),
        ("no", "no"),
        ("1:30", "1:30"),
        ("2024-01-02", "2024-01-02"),
        ("'12'", "12"),
        ("null", None),
        ("{30: [1e3, a]}", {30: [1000.0, "a"]}),
    ],
)
def test_a_value_means_the_same_in_a_file_and_on_the_command_line(read, text, value):
    for found in (read(f"key: {text}")["key"], parse_value(text)):
        assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_any_form_of_unicode_is_read(read, encoding):
    assert read("name: Süd\r\nseed: 1\r\n", encoding) == {"name": "Süd", "seed": 1}


def test_aliases_and_merges_give_independent_values(read):
    content = read("a: &base {x: [1], y: 2}\nb: {y: 3, <<: *base}")
    content["a"]["x"].append(9)
    assert content["b"] == {"x": [1], "y": 3}


MULTIPLYING = "a0: &a0 [x]\n" + "".join(
    f"a{n}: &a{n} [{f'*a{n - 1}, ' * 10}]\n" for n in range(1, 10)
)
REFUSED = {
    r"line 3: the key 'a' is repeated \(first on line 1\)": "a: 1\nb: 2\na: 3",
    "line 1: the key '30' is repeated": "a: {30: x, '30': y}",
    "line 2: a tab": "a:\n\tb: 1",
    "line 1: there is a no-break space": "a:\xa01\nb: 2",
    "line 2: unexpected ':'": "a: 1\n  b: 2",
    "line 1: a backslash": r'a: "C:\Users\me"',
    "line 2: a second document": "a: 1\n---\nb: 2",
    "not valid YAML: .* from line 1": "a: [1, 2\nb: 3",
    r"line 2: the character U\+0007": "a: 1\nb: \a # " + "a long comment " * 9,
    "the tag !!python/name:os.getcwd is not supported": "a: !!python/name:os.getcwd ''",
    "is empty": "# nothing",
    "must hold `key: value` lines": "- a",
    "limit of 50 levels": "a: " + "[" * 5000,
    "form a loop": "a: &a [*a]",
    "limit of 200,000 values": MULTIPLYING,
    "limit of 1,000,000 characters": "#" * 1_000_001,
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(read, message):
    with pytest.raises(InputError, match=f"file.yaml.*{message}"):
        read(REFUSED[message])
