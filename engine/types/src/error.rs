//! Errors that carry ClickHouse's codes, because clients branch on them.

use std::fmt;

use serde::{Deserialize, Serialize};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A ClickHouse error number.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Code(pub i32);

macro_rules! codes {
    ($($name:ident = $number:literal,)*) => {
        impl Code {
            $(pub const $name: Code = Code($number);)*

            /// The name that ClickHouse gives this number.
            pub fn name(self) -> &'static str {
                match self.0 {
                    $($number => stringify!($name),)*
                    _ => "UNKNOWN_EXCEPTION",
                }
            }
        }
    };
}

codes! {
    UNSUPPORTED_METHOD = 1,
    CANNOT_PARSE_TEXT = 6,
    INCORRECT_NUMBER_OF_COLUMNS = 7,
    THERE_IS_NO_COLUMN = 8,
    SIZES_OF_COLUMNS_DOESNT_MATCH = 9,
    NOT_FOUND_COLUMN_IN_BLOCK = 10,
    PARAMETER_OUT_OF_BOUND = 12,
    DUPLICATE_COLUMN = 15,
    NO_SUCH_COLUMN_IN_TABLE = 16,
    NUMBER_OF_COLUMNS_DOESNT_MATCH = 20,
    CANNOT_PARSE_ESCAPE_SEQUENCE = 25,
    CANNOT_PARSE_QUOTED_STRING = 26,
    CANNOT_PARSE_INPUT_ASSERTION_FAILED = 27,
    CANNOT_PRINT_FLOAT_OR_DOUBLE_NUMBER = 28,
    CANNOT_READ_ALL_DATA = 33,
    TOO_FEW_ARGUMENTS_FOR_FUNCTION = 35,
    BAD_ARGUMENTS = 36,
    CANNOT_PARSE_DATE = 38,
    CHECKSUM_DOESNT_MATCH = 40,
    CANNOT_PARSE_DATETIME = 41,
    NUMBER_OF_ARGUMENTS_DOESNT_MATCH = 42,
    ILLEGAL_TYPE_OF_ARGUMENT = 43,
    ILLEGAL_COLUMN = 44,
    UNKNOWN_FUNCTION = 46,
    UNKNOWN_IDENTIFIER = 47,
    NOT_IMPLEMENTED = 48,
    LOGICAL_ERROR = 49,
    UNKNOWN_TYPE = 50,
    EMPTY_LIST_OF_COLUMNS_QUERIED = 51,
    COLUMN_QUERIED_MORE_THAN_ONCE = 52,
    TYPE_MISMATCH = 53,
    UNKNOWN_STORAGE = 56,
    TABLE_ALREADY_EXISTS = 57,
    ILLEGAL_TYPE_OF_COLUMN_FOR_FILTER = 59,
    UNKNOWN_TABLE = 60,
    SYNTAX_ERROR = 62,
    UNKNOWN_AGGREGATE_FUNCTION = 63,
    ARGUMENT_OUT_OF_BOUND = 69,
    CANNOT_CONVERT_TYPE = 70,
    CANNOT_PARSE_NUMBER = 72,
    UNKNOWN_FORMAT = 73,
    CANNOT_WRITE_TO_FILE_DESCRIPTOR = 75,
    CANNOT_OPEN_FILE = 76,
    INCORRECT_FILE_NAME = 79,
    INCORRECT_QUERY = 80,
    UNKNOWN_DATABASE = 81,
    DATABASE_ALREADY_EXISTS = 82,
    DIRECTORY_ALREADY_EXISTS = 84,
    UNKNOWN_COMPRESSION_METHOD = 89,
    UNKNOWN_PACKET_FROM_CLIENT = 99,
    UNEXPECTED_PACKET_FROM_CLIENT = 101,
    FILE_DOESNT_EXIST = 107,
    NO_DATA_TO_INSERT = 108,
    UNKNOWN_SETTING = 115,
    INCORRECT_DATA = 117,
    ENGINE_REQUIRED = 119,
    INCOMPATIBLE_COLUMNS = 122,
    INCORRECT_RESULT_OF_SCALAR_SUBQUERY = 125,
    ILLEGAL_INDEX = 127,
    TOO_LARGE_ARRAY_SIZE = 128,
    TOO_LARGE_STRING_SIZE = 131,
    AGGREGATE_FUNCTION_DOESNT_ALLOW_PARAMETERS = 133,
    UNKNOWN_ELEMENT_IN_CONFIG = 137,
    SAMPLING_NOT_SUPPORTED = 141,
    ILLEGAL_DIVISION = 153,
    TOO_MANY_ROWS = 158,
    TOO_MANY_COLUMNS = 161,
    TIMEOUT_EXCEEDED = 159,
    TOO_SLOW = 160,
    READONLY = 164,
    TOO_DEEP_AST = 167,
    TOO_BIG_AST = 168,
    BAD_TYPE_OF_FIELD = 169,
    CYCLIC_ALIASES = 174,
    MULTIPLE_EXPRESSIONS_FOR_ALIAS = 179,
    THERE_IS_NO_PROFILE = 180,
    ILLEGAL_FINAL = 181,
    ILLEGAL_PREWHERE = 182,
    ILLEGAL_AGGREGATION = 184,
    UNSUPPORTED_COLLATION_LOCALE = 186,
    SIZES_OF_ARRAYS_DONT_MATCH = 190,
    SET_SIZE_LIMIT_EXCEEDED = 191,
    TOO_MANY_SIMULTANEOUS_QUERIES = 202,
    AMBIGUOUS_IDENTIFIER = 207,
    NETWORK_ERROR = 210,
    NOT_AN_AGGREGATE = 215,
    QUERY_WITH_SAME_ID_IS_ALREADY_RUNNING = 216,
    NO_SUCH_DATA_PART = 232,
    BAD_DATA_PART_NAME = 233,
    ABORTED = 236,
    MEMORY_LIMIT_EXCEEDED = 241,
    TABLE_IS_READ_ONLY = 242,
    NOT_ENOUGH_SPACE = 243,
    CORRUPTED_DATA = 246,
    INVALID_PARTITION_VALUE = 248,
    TOO_MANY_PARTS = 252,
    PARTITION_ALREADY_EXISTS = 256,
    PARTITION_DOESNT_EXIST = 257,
    UNION_ALL_RESULT_STRUCTURES_MISMATCH = 258,
    INCOMPATIBLE_TYPE_OF_JOIN = 264,
    CANNOT_DECOMPRESS = 271,
    INDEX_NOT_USED = 277,
    ALL_CONNECTION_TRIES_FAILED = 279,
    TOO_FEW_LIVE_REPLICAS = 285,
    UNKNOWN_FORMAT_VERSION = 287,
    DISTRIBUTED_IN_JOIN_SUBQUERY_DENIED = 288,
    REPLICA_IS_NOT_IN_QUORUM = 289,
    TOO_DEEP_RECURSION = 306,
    TOO_MANY_BYTES = 307,
    INVALID_CONFIG_PARAMETER = 318,
    UNKNOWN_STATUS_OF_INSERT = 319,
    VALUE_IS_OUT_OF_RANGE_OF_DATA_TYPE = 321,
    UNFINISHED = 341,
    SUPPORT_IS_DISABLED = 344,
    CANNOT_INSERT_NULL_IN_ORDINARY_COLUMN = 349,
    AMBIGUOUS_COLUMN_NAME = 352,
    INDEX_OF_POSITIONAL_ARGUMENT_IS_OUT_OF_RANGE = 353,
    INTO_OUTFILE_NOT_ALLOWED = 358,
    SESSION_NOT_FOUND = 372,
    SESSION_IS_LOCKED = 373,
    CANNOT_PARSE_UUID = 376,
    NO_COMMON_TYPE = 386,
    DICTIONARY_ALREADY_EXISTS = 387,
    QUERY_WAS_CANCELLED = 394,
    FUNCTION_THROW_IF_VALUE_IS_NON_ZERO = 395,
    TOO_MANY_ROWS_OR_BYTES = 396,
    TOO_MANY_PARTITIONS = 565,
    NO_SUCH_PROJECTION_IN_TABLE = 582,
    ILLEGAL_PROJECTION = 583,
    PROJECTION_NOT_USED = 584,
    INVALID_JOIN_ON_EXPRESSION = 403,
    DECIMAL_OVERFLOW = 407,
    CANNOT_UPDATE_COLUMN = 420,
    SYSTEM_ERROR = 425,
    CANNOT_COMPILE_REGEXP = 427,
    INVALID_LIMIT_EXPRESSION = 440,
    BAD_TTL_EXPRESSION = 450,
    UNKNOWN_QUERY_PARAMETER = 456,
    BAD_QUERY_PARAMETER = 457,
    CANNOT_PARSE_BOOL = 467,
    VIOLATED_CONSTRAINT = 469,
    INVALID_WITH_FILL_EXPRESSION = 475,
    UNKNOWN_PROTOCOL = 480,
    PATH_ACCESS_DENIED = 481,
    INCORRECT_DICTIONARY_DEFINITION = 489,
    ACCESS_DENIED = 497,
    CACHE_DICTIONARY_UPDATE_FAIL = 510,
    AUTHENTICATION_FAILED = 516,
    CANNOT_ASSIGN_ALTER = 517,
    CANNOT_DETACH_DICTIONARY_AS_TABLE = 520,
    ALTER_OF_COLUMN_IS_FORBIDDEN = 524,
    NOT_A_LEADER = 529,
    DATA_TYPE_CANNOT_BE_USED_IN_KEY = 549,
    FUNCTION_ALREADY_EXISTS = 609,
    CANNOT_DROP_FUNCTION = 610,
    CANNOT_CREATE_RECURSIVE_FUNCTION = 611,
    CANNOT_PARSE_IPV4 = 675,
    CANNOT_PARSE_IPV6 = 676,
    UNKNOWN_ELEMENT_OF_ENUM = 691,
    CLUSTER_DOESNT_EXIST = 701,
    REFRESH_FAILED = 730,
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A failure to show a user. The message names the cause and, where there is one, the way out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    pub code: Code,
    pub message: String,
}

impl Error {
    #[cold]
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Error { code, message: message.into() }
    }

    /// A feature that ClickHouse has and Tallyhouse lacks.
    pub fn unsupported(what: impl fmt::Display) -> Self {
        Error::new(Code::NOT_IMPLEMENTED, format!("{what} is not supported"))
    }

    /// A broken invariant of ours, reported instead of a panic.
    pub fn internal(what: impl fmt::Display) -> Self {
        Error::new(Code::LOGICAL_ERROR, format!("Internal error: {what}"))
    }

    /// Says what was being done when the error arose.
    #[must_use]
    pub fn context(self, doing: impl fmt::Display) -> Self {
        Error::new(self.code, format!("{doing}: {}", self.message))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stop = if self.message.ends_with(['.', '?']) { "" } else { "." };
        write!(f, "Code: {}. {}{stop} ({})", self.code.0, self.message, self.code.name())
    }
}

impl std::error::Error for Error {}

impl From<arrow_schema::ArrowError> for Error {
    fn from(error: arrow_schema::ArrowError) -> Self {
        match error {
            arrow_schema::ArrowError::IoError(_, io) => io.into(),
            other => Error::new(Code::INCORRECT_DATA, other.to_string()),
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        use std::io::ErrorKind;
        if let Some(ours) = error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) {
            return ours.clone();
        }
        let code = match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Code::NOT_ENOUGH_SPACE,
            ErrorKind::NotFound => Code::FILE_DOESNT_EXIST,
            ErrorKind::UnexpectedEof => Code::CANNOT_READ_ALL_DATA,
            _ => Code::SYSTEM_ERROR,
        };
        Error::new(code, error.to_string())
    }
}

/// Lets an error cross a `Read` or `Write` and come out with its code.
impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        std::io::Error::other(error)
    }
}

/// Builds an [`Error`]: `error!(BAD_ARGUMENTS, "{name} takes two arguments")`.
#[macro_export]
macro_rules! error {
    ($code:ident, $($format:tt)*) => {
        $crate::Error::new($crate::Code::$code, format!($($format)*))
    };
}

/// Returns an [`error!`] from the enclosing function.
#[macro_export]
macro_rules! bail {
    ($($arguments:tt)*) => {
        return Err($crate::error!($($arguments)*))
    };
}

/// `. Did you mean 'x'?` for the candidate nearest to an unknown name, or nothing if none is near.
pub fn suggestion<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    const LONGEST_NAME: usize = 128;
    if name.len() > LONGEST_NAME {
        return String::new();
    }
    let (name, length) = (name.to_lowercase(), name.chars().count());
    candidates
        .into_iter()
        .filter(|candidate| candidate.len() <= LONGEST_NAME)
        .map(|candidate| (strsim::damerau_levenshtein(&name, &candidate.to_lowercase()), candidate))
        .filter(|(distance, _)| *distance <= length.div_ceil(3) && *distance < length)
        .min()
        .map_or_else(String::new, |(_, nearest)| format!(". Did you mean '{nearest}'?"))
}
