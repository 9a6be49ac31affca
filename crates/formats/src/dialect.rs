//! What a user may say about a file that the file does not say itself.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::{IntoParams, ToSchema};

use assimilo_model::{Error, Fault, Result, fail};

/// Options for reading a file. None is needed unless a message asks for it.
#[derive(Clone, Debug, Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Dialect {
    /// The property to read, where a GRDECL, Eclipse or ROFF file has several.
    pub keyword: Option<String>,
    /// The decimal mark of a table.
    #[param(inline)]
    pub decimal: Option<Decimal>,
    /// Whether 03/04/2020 has its day or its month first.
    #[param(inline)]
    pub dates: Option<DateOrder>,
    /// The text's encoding, such as `shift_jis`, if it is not Unicode or Windows-1252.
    pub encoding: Option<String>,
    /// Whether each member has a row or a column.
    #[param(inline)]
    pub members: Option<Orientation>,
    /// Whether a table's first row, if it is all numbers, is a header.
    #[param(inline)]
    pub header: Option<Answer>,
    /// The header of a table of observations that has none, such as `value,std`.
    pub columns: Option<String>,
    /// The sheet to read, where a workbook has several.
    pub sheet: Option<String>,
    /// The rows to read, where a table has a column ENSEMBLE or ITERATION.
    pub ensemble: Option<String>,
    /// The named parameters, observations or forecasts to read, such as `F*,WOPR:*,!WOPR:P9`.
    pub keys: Option<String>,
    /// For forecasts: only times later than this date or number.
    pub after: Option<String>,
    /// For observations: the file, beside them or in their tar, that has the wells' locations.
    pub wells: Option<String>,
    /// For observations with no error of their own: the error as a share of the value.
    pub relative_error: Option<f64>,
    /// For observations with no floor of their own: the least standard deviation.
    pub min_error: Option<f64>,
    /// Correlates the errors of observations with the same name over this time, in days for dates.
    pub correlation_range: Option<f64>,
    /// How that correlation falls with time.
    #[param(inline)]
    pub correlation_model: Option<CorrelationModel>,
    /// Whether the observations are the pixels of one map. Those of a surface are by default.
    #[param(inline)]
    pub map: Option<Answer>,
    /// For a map: the distance beyond which its errors are independent. Estimated by default.
    pub map_range: Option<f64>,
    /// For a map: the first and last layer that it reads, from 1, such as `3-7`. All by default.
    pub map_layers: Option<String>,
    /// For a surface of observations: the standard deviation of every pixel's error.
    pub std: Option<f64>,
}

/// What each member of an array has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Orientation {
    Rows,
    Columns,
}

/// Yes or no.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    #[serde(alias = "true", alias = "True")]
    Yes,
    #[serde(alias = "false", alias = "False")]
    No,
}

/// The mark between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Decimal {
    Point,
    Comma,
}

/// The order of day, month and year.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum DateOrder {
    Dmy,
    Mdy,
}

/// The correlation at a lag of h ranges.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum CorrelationModel {
    /// 1 - 1.5 h + 0.5 h^3, and none beyond the range.
    #[default]
    Spherical,
    /// exp(-3 h).
    Exponential,
}

impl Dialect {
    /// From the names and values of a query string.
    pub fn from_pairs(pairs: impl IntoIterator<Item = (String, String)>) -> Result<Self> {
        let mut fields = Map::new();
        for (name, text) in pairs {
            let numeric = ["relative_error", "min_error", "correlation_range", "map_range", "std"];
            let numeric = numeric.contains(&&*name);
            let number = text.parse().ok().and_then(serde_json::Number::from_f64);
            let value = number.filter(|_| numeric).map_or(Value::String(text), Value::Number);
            if fields.insert(name.clone(), value).is_some() {
                fail!(InvalidOption, "the option {name} is given twice");
            }
        }
        serde_path_to_error::deserialize(Value::Object(fields))
            .map_err(|error| Error::new(Fault::InvalidOption, format!("option {error}")))
    }
}
