import pytest

from reader_ctl import design_codebook, load_scenario


@pytest.fixture(scope="session")
def lab():
    return load_scenario("lab-915")


@pytest.fixture(scope="session")
def lab_book(lab):
    return design_codebook(lab, codewords=4)


@pytest.fixture
def book_file(lab_book, tmp_path):
    lab_book.save(tmp_path / "book.json")
    return tmp_path / "book.json"
