//! The parser and the printer, against each other and against hostile text.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tally_sql::ast::{Expr, Literal, Statement};
use tally_sql::{parse, parse_expr, parse_query, split_script};
use tally_types::Code;

fn printed(text: &str) -> String {
    parse_expr(text.as_bytes()).unwrap().to_string()
}

#[test]
fn operators_bind_as_in_clickhouse() {
    for (text, calls) in [
        ("1 + 2 * -x[1]", "plus(1, multiply(2, negate(arrayElement(x, 1))))"),
        ("a OR b AND NOT c = 1 OR d", "or(a, and(b, (NOT equals(c, 1))), d)"),
        ("a BETWEEN 1 AND 2 AND b IS NULL", "and(and(greaterOrEquals(a, 1), lessOrEquals(a, 2)), isNull(b))"),
        ("a ? 1 : b ? 2 : 3", "if(a, 1, if(b, 2, 3))"),
        ("t.1.2::String || 'x'", "concat(CAST(tupleElement(tupleElement(t, 1), 2), 'String'), 'x')"),
        ("d - INTERVAL 2 DAY", "minus(d, toIntervalDay(2))"),
        ("count(DISTINCT x)", "countDistinct(x)"),
        ("a\u{3000}+\u{2003}b\u{a0}", "plus(a, b)"),
    ] {
        assert_eq!(printed(text), calls);
    }
}

#[test]
fn queries_print_as_text_that_parses_the_same() {
    for text in [
        "WITH 1 AS a, c AS (SELECT 2) SELECT DISTINCT t.*, a + 1 b FROM db.t FINAL SAMPLE 0.1 OFFSET 1/2 PREWHERE p WHERE q",
        "SELECT k FROM a GLOBAL ANY LEFT JOIN (SELECT 1) AS b USING (k), c LEFT ARRAY JOIN xs AS x",
        "SELECT k FROM t GROUP BY k WITH ROLLUP WITH TOTALS HAVING 1 ORDER BY k DESC NULLS FIRST COLLATE 'tr' LIMIT 1, 2 BY k LIMIT 3",
        "SELECT t.COLUMNS('^a') EXCEPT STRICT (b) REPLACE (c + 1 AS c) APPLY sum, COLUMNS(a, t.b) EXCEPT 'x' FROM t AS u (a, b)",
        "WITH c (x) AS (SELECT 1) SELECT TOP 1 x > ALL (SELECT 2), x IS NOT TRUE FROM c NATURAL LEFT JOIN d",
        "SELECT sum(a) OVER w, f(1)(b) OVER (`rows` ORDER BY c DESC RANGE BETWEEN 1 PRECEDING AND UNBOUNDED FOLLOWING) \
         FROM t WINDOW w AS (ROWS 2 PRECEDING), rows AS (PARTITION BY a, b) QUALIFY rank() OVER () = 1",
        "SELECT * FROM t ORDER BY a WITH FILL FROM 1 TO 9 STEP 2, b DESC WITH FILL STALENESS -3 INTERPOLATE (c, d AS d + 1)",
        "SELECT 1 UNION ALL SELECT {p:Array(UInt8)} UNION DISTINCT SELECT 3 SETTINGS totals_mode = 'before_having'",
    ] {
        let query = parse_query(text.as_bytes()).unwrap();
        assert_eq!(parse_query(query.to_string().as_bytes()).unwrap(), query, "{query}");
    }
}

#[test]
fn operators_print_as_they_were_written() {
    for text in [
        "(id % 2) = 0",
        "(a > -1) AND (NOT (b IS NULL)) AND (c NOT IN (1, 2))",
        "-(-a)",
        "negate(-1)",
        "arrayMap(x -> (x + m['k']), [1 - -1])",
    ] {
        assert_eq!(parse_expr(text.as_bytes()).unwrap().with_operators(), text);
    }
}

#[test]
fn inline_data_is_not_read_as_sql() {
    let text = b"INSERT INTO t FORMAT CSV\n'\xff,/*";
    let Statement::Insert(insert) = parse(text).unwrap().statement else { panic!("not an insert") };
    assert_eq!(insert.source, tally_sql::ast::InsertSource::Data { format: "CSV".into(), offset: 25 });
}

#[test]
fn errors_show_the_position() {
    let message = parse(b"SELECT 1,\n  (2 +) FROM t").unwrap_err().message;
    assert!(message.contains("line 2, column 7") && message.contains("') FROM t'"), "{message}");
}

#[test]
fn scripts_split_outside_quotes_and_comments() {
    assert_eq!(split_script(b"SELECT ';'; -- ;\n; SELECT 2"), [&b"SELECT ';'"[..], b"SELECT 2"]);
}

#[test]
fn a_no_break_space_separates_words() {
    assert_eq!(printed("NOT\u{a0}é\u{a0}AND\u{a0}1\u{a0}OR '\u{a0}'"), printed("NOT é AND 1 OR '\u{a0}'"));
}

#[test]
fn inline_data_keeps_its_semicolons_and_quotes() {
    let scripts = [
        &["INSERT INTO t FORMAT CSV\n1;O'Brien;\n2;select;drop table t\n", "SELECT ';'"][..],
        &["INSERT INTO t FORMAT JSONEachRow {\"s\": \"a; drop it now\"}", "INSERT INTO t FORMAT TSV a", "SELECT 1"],
        &["INSERT INTO t FORMAT CSV", "SELEC 1"],
        &["INSERT INTO t FORMAT TSV\na;--b"],
        &["INSERT INTO t FORMAT Values ('; SELECT 1;')", "SELECT 2"],
    ];
    for statements in scripts {
        for (between, end) in [("; ", ""), (";\n-- next\n", ";\n")] {
            let script = statements.join(between) + end;
            let found: Vec<_> = split_script(script.as_bytes()).into_iter().map(String::from_utf8_lossy).collect();
            assert_eq!(found, statements);
        }
    }
}

#[test]
fn depth_is_bounded_for_nesting_and_for_chains() {
    let check = || {
        for text in [
            "(".repeat(50_000),
            "1+".repeat(50_000) + "1",
            "NOT ".repeat(50_000),
            "x".to_string() + &"[1]".repeat(50_000),
        ] {
            assert_eq!(parse_expr(text.as_bytes()).unwrap_err().code, Code::TOO_DEEP_RECURSION);
        }
    };
    std::thread::Builder::new().stack_size(64 << 20).spawn(check).unwrap().join().unwrap();
}

fn expression() -> impl Strategy<Value = Expr> {
    let name = || prop_oneof!["[a-z_]{1,5}", "[ -~é]{1,5}", Just("null".to_string()), Just("from".to_string())];
    let leaf = prop_oneof![
        any::<i64>().prop_map(|number| Expr::int(number.into())),
        prop::num::f64::NORMAL.prop_map(|number| Expr::Literal(Literal::Float(number))),
        "-?[1-9][0-9]{12}[.][0-9]{8}[1-9]".prop_map(|text| Expr::Literal(Literal::LongNumber(text))),
        any::<Vec<u8>>().prop_map(Expr::string),
        prop::collection::vec(name(), 1..3).prop_map(Expr::Name),
    ];
    leaf.prop_recursive(4, 32, 3, move |inner| {
        let function = prop::sample::select(vec!["plus", "not", "tuple", "array", "in", "f"]);
        prop_oneof![
            (function, prop::collection::vec(inner.clone(), 1..4)).prop_map(|(name, args)| Expr::call(name, args)),
            (inner.clone(), name()).prop_map(|(expr, alias)| Expr::Alias(Box::new(expr), alias)),
            (name(), inner).prop_map(|(name, body)| Expr::Lambda { parameters: vec![name], body: Box::new(body) }),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 1000, ..Default::default() })]

    #[test]
    fn an_expression_prints_and_parses_to_the_same_tree(expr in expression()) {
        prop_assert_eq!(parse_expr(expr.to_string().as_bytes()), Ok(expr));
    }

    #[test]
    fn any_text_parses_or_is_refused_with_a_message(
        words in prop::collection::vec("SELECT|FROM|CREATE TABLE|ALTER TABLE|INSERT INTO|AS|CAST|INTERVAL|JOIN|[a-z0-9.]{1,3}|[ -/:-@\\[-`{-~]|é", 0..14),
    ) {
        prop_assert!(parse(words.join(" ").as_bytes()).err().is_none_or(|error| !error.message.is_empty()));
        prop_assert!(parse(words.concat().as_bytes()).err().is_none_or(|error| !error.message.is_empty()));
    }
}
