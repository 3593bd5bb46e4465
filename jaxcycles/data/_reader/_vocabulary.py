"""What people call their columns, and how they write numbers and missing values."""

import re
import unicodedata

from jaxcycles.data._seasons import words


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


YEAR = _set("year years yr yyyy annee an jahr ar aar vuosi ano anno jaar rok")
DATE = _set("date dates datum dato fecha time datetime timestamp t")
MONTH = _set("month months mon mois monat mes maned manad kuukausi")
SEASON = MONTH | _set("season seasons seas saison sesong sasong jahreszeit estacion")
SITE = _set(
    "site sites sector sect secteur plot area region location locality loc station grid transect "
    "quadrat patch colony island lokalitet standort sitio alue"
)
ABUNDANCE = _set(
    "n nt abundance abondance count counts density dens pop population popsize number numbers "
    "captures caught catch individuals"
)
EFFORT = _set("effort trapnights trapnight trapdays traps ntraps nights tn")
ROW_NUMBER = _set("id row rownames index unnamed record")
GROUP = _set("species sp spp taxon sex age stage espece art variable")
TOTAL = _set("total totals totalt totaux tot subtotal sum summe summa gesamt yhteensa")
SUMMARY = TOTAL | _set("mean average avg median moyenne all allsites overall pooled")
LOG = _set("log logs ln logged logn lnn lognt lnnt logdensity logabundance logcount")
_QUALIFIERS = _set(
    "id name code no nr of the grand all sites regional "
    "sampling sample survey census trapping study"
)

MISSING = _set(
    "na n/a n.a. n.a nan null none nd n.d. n/d nr missing unknown nodata . .. ... - -- --- ? "
    "\u2013 \u2014 <na> nat #n/a #na #div/0! #value! #ref! #num! #null! #name? #nv \\n"
) | {"", "no data", "not sampled", "not available", "not recorded", "not counted"}

NUMBER = re.compile(r"[-+\u2212]?(\d+([.,]\d+)*[.]?|[.,]\d+)([eE][-+]?\d+)?")
DATE_LIKE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")


def tidy(text: str) -> str:
    """A label without stray spaces or invisible marks, and with its accents in one form."""
    plain = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(plain.split())


def fold(name: str) -> str:
    """A name without its case, accents, spaces and punctuation: "Pop. Density" is popDensity."""
    return "".join(words(name)) or name.strip()


def is_called(name: str, vocabulary: frozenset[str]) -> bool:
    """Whether a name is one of `vocabulary`, units and words such as "id" or "survey" aside."""
    found = words(re.sub(r"[(\[].*", "", name))
    core = [word for word in found if word not in _QUALIFIERS]
    return "".join(found) in vocabulary or "".join(core) in vocabulary


def mentions(name: str, vocabulary: frozenset[str]) -> bool:
    """Whether any word of a name is one of `vocabulary`."""
    return not vocabulary.isdisjoint(words(name))


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date."""
    return bool(NUMBER.fullmatch(cell.strip()) or DATE_LIKE.fullmatch(cell.strip()))


def as_year(cell: str) -> int | None:
    """The calendar year that a cell or a column's name is. R puts an X before such a name."""
    match = re.fullmatch(r"[XxYy]?(1[5-9]\d\d|2[01]\d\d)(\.0+)?", cell.strip())
    return int(match[1]) if match else None
