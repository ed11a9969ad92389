from .checks import check as check
from .checks import check_prices as check_prices
from .checks import check_spec as check_spec
from .checks import check_tariff as check_tariff
from .result import Result as Result
