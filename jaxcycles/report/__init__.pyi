from ._analyse import analyse as analyse
from ._files import check_paths as check_paths
from ._files import tables_folder as tables_folder
from ._provenance import Provenance as Provenance
from ._report import Report as Report
