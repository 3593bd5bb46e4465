"""From a panel to one page that says what the data show."""

from jaxcycles.report._analyse import analyse as analyse
from jaxcycles.report._report import Report as Report
