"""Files of the Human Mortality Database and its sister databases."""

from dataclasses import replace

from mortstat.base.errors import DataError
from mortstat.data import labels
from mortstat.data.labels import Population, Sex
from mortstat.data.readers import database, hmd_folder, pipeline
from mortstat.data.readers.formats import containers, files
from mortstat.data.readers.formats.files import File, Folder, PathOrFile
from mortstat.data.readers.parsing import headers, layout
from mortstat.data.readers.parsing.layout import Layout
from mortstat.data.readers.parsing.request import Request
from mortstat.data.surface import MortalityData, from_pair

_COUNTRY_COLUMNS = ("popname", "popcode", "country")


def read_hmd(
    path: PathOrFile,
    exposures: PathOrFile | None = None,
    sex: Sex = "total",
    *,
    country: str | None = None,
    population: Population | None = None,
) -> MortalityData:
    """Read period data from the Human Mortality Database or a sister database.

    Parameters
    ----------
    path : path or file
        A folder or zip, of which the finest grid is read; or a file of deaths or of death rates.
        Death rates or a life table with no `exposures` give rates alone.
    exposures : path or file, optional
        The exposures or populations, if `path` lacks them: a file, a folder or a zip.
    sex : {"total", "male", "female"}
        The column to read. A life table is of one sex already.
    country : str, optional
        The code of the population to read from a download of many, such as "AUS".
    population : {"start", "mid-year", "end"}, optional
        When in the year the second file's populations were counted. By default, its title or
        name decides between exposures and 1 January populations.

    Returns
    -------
    MortalityData
        Its ``notes`` say what was converted.

    Raises
    ------
    DataError
        If the files are swapped, are of two countries, or hold cohort data.

    Warns
    -----
    DataWarning
        If the files cover different years, one is cut short, or populations stand in for
        exposures unasked.

    Examples
    --------
    Usually `path` is a download, as in ``ms.read_hmd("DNK.zip", sex="male")``. Here are two very
    small files in its layout:

    >>> import io
    >>> def file(title, *rows):
    ...     head = [f"Example, {title} (period 1x1)", "", "Year Age Female Male Total"]
    ...     return io.StringIO("\\n".join([*head, *rows]))
    >>> deaths = file("Deaths", "2020 65 8 12 20", "2020 66 9 15 24")
    >>> lived = file("Exposure to risk", "2020 65 990 1000 1990", "2020 66 980 1000 1980")
    >>> ms.read_hmd(deaths, lived, sex="male").rates[2020].to_dict()
    {65: 0.012, 66: 0.015}
    """
    request = Request(sex=labels.sex_argument(sex), population=population, is_database=True)
    if not isinstance(country, str | None):
        raise DataError(f"country must be a code such as 'AUS', not {country!r}.")
    given = [files.load(each) for each in (path, exposures) if each is not None]
    is_named = False
    if any(map(files.is_collection, given)):
        folders = [each for each in given if isinstance(each, Folder)]
        if len(folders) < len(given):
            raise DataError("Give two files, or two folders or zips, but not one of each.")
        chosen, is_named = hmd_folder.choose(folders, country)
        given = list(chosen)
    tables = [_table(each, request, country, is_named) for each in given]
    name = country if tables[0].request.where else database.country(tables)
    pair = pipeline.read(tables[:1], tables[1:])
    return from_pair(MortalityData, pair, pair.label(name or ""))


def _table(source: File | Folder, request: Request, country: str | None, is_named: bool) -> Layout:
    file = containers.opened(source)
    table = layout.find(file.sole("Read it with read_table."), request)
    if headers.is_life_table(table.header) and request.sex == "total":
        request = replace(request, sex=None)
    pooled = [name for name in table.header if labels.plain(name) in _COUNTRY_COLUMNS]
    if pooled:
        held = list(dict.fromkeys(table.body.columns[table.header.index(pooled[0])].tolist()))
        held = [code for code in held if code not in ("", pooled[0])]
        if (country or "").lower() not in map(str.lower, held) and (country or len(held) > 1):
            raise DataError(
                f"{file.name} holds {', '.join(held[:60])}. Choose one, as in country={held[0]!r}."
            )
        request = replace(request, where={pooled[0]: country} if country else {})
    elif country and not is_named and not database.is_of(table, country):
        raise DataError(f"Nothing says that {file.name} is for {country!r}. Leave out country=.")
    return replace(table, request=request)
