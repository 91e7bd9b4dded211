//! Distances on the Earth.
//!
//! ClickHouse interpolates its trigonometry between evenly spaced samples, and takes the Earth for flat between points
//! of nearby longitudes. The same approximations are made here, so that a distance keeps its value when it moves.

use std::f64::consts::{PI, TAU};

use tally_types::DataType;

use super::narrowed;
use crate::call::{Bound, Call};
use crate::declaration::{Declaration, declare};
use crate::operands::numbers;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("greatCircleDistance", |call| separation(call, EARTH_DIAMETER_METRES, Shape::Sphere))
        .takes("(longitude1, latitude1, longitude2, latitude2)", 4..=4)
        .about("About the metres between two places that are given in degrees.")
        .example("round(greatCircleDistance(10.75, 59.91, 18.07, 59.33))", "416662"),
    declare("geoDistance", |call| separation(call, EARTH_DIAMETER_METRES, Shape::Ellipsoid))
        .takes("(longitude1, latitude1, longitude2, latitude2)", 4..=4)
        .about("Like `greatCircleDistance`, but between nearby longitudes on the WGS 84 ellipsoid.")
        .example("round(geoDistance(10.75, 59.91, 18.07, 59.33))", "418170"),
    declare("greatCircleAngle", |call| separation(call, 360.0 / PI, Shape::Sphere))
        .takes("(longitude1, latitude1, longitude2, latitude2)", 4..=4)
        .about("About the degrees between two places, seen from the Earth's centre.")
        .example("round(greatCircleAngle(0, 0, 45, 0))", "45"),
];

/// That of the sphere with the same area as the WGS 84 ellipsoid.
const EARTH_DIAMETER_METRES: f64 = 2.0 * 6_371_007.180_918_475;

const FLAT_WITHIN_DEGREES: f64 = 13.0;

#[derive(Clone, Copy)]
enum Shape {
    Sphere,
    Ellipsoid,
}

impl Shape {
    /// The length of a degree along a meridian and across it, at a latitude in radians.
    fn degree_lengths(self, diameter: f64, latitude: f64) -> (f64, f64) {
        let wave = |multiple: f64| (multiple * latitude).cos();
        match self {
            Shape::Sphere => (diameter * PI / 360.0, diameter * PI / 360.0 * wave(1.0)),
            Shape::Ellipsoid => (
                111_132.09 - 566.05 * wave(2.0) + 1.2 * wave(4.0),
                111_415.13 * wave(1.0) - 94.55 * wave(3.0) + 0.12 * wave(5.0),
            ),
        }
    }
}

fn separation(call: &Call, diameter: f64, shape: Shape) -> Bound {
    call.expect("n")?;
    let has_double = call.any_type(|given| *given == DataType::Float64);
    let kernel = narrowed(if has_double { DataType::Float64 } else { DataType::Float32 }, move |args| {
        let degrees = args.iter().map(|arg| arg.to_numbers::<f64>()).collect::<Result<Vec<_>, _>>()?;
        numbers(args[0].len(), |row| {
            distance(
                (degrees[0][row], degrees[1][row]),
                (degrees[2][row], degrees[3][row]),
                diameter,
                shape,
                has_double,
            )
        })
    });
    call.with_casts(vec![DataType::Float64; 4], kernel)
}

/// Between two pairs of a longitude and a latitude. Far apart, any shape counts as a sphere of this diameter.
fn distance(from: (f64, f64), to: (f64, f64), diameter: f64, shape: Shape, is_double: bool) -> f64 {
    let across = shorter_way(from.0 - to.0);
    let along = shorter_way(from.1 - to.1);

    if across < FLAT_WITHIN_DEGREES {
        let middle = (from.1 + to.1 + 180.0) * 1024.0 / 360.0;
        let lengths = |at: f64| shape.degree_lengths(diameter, at * PI / 1024.0 - PI / 2.0);
        let squared_degree_along = interpolate(middle, |at| lengths(at).0.powi(2));
        let squared_degree_across = interpolate(middle, |at| lengths(at).1.powi(2));
        return (squared_degree_along * along * along + squared_degree_across * across * across).sqrt();
    }

    // The rounding of the sines is what shows in a Float32 result.
    let narrow = |x: f64| if is_double { x } else { f64::from(x as f32) };
    let squared_sine = |degrees: f64| narrow(narrow(sine(degrees)).powi(2));
    let haversine = squared_sine(along / 2.0) + cosine(from.1) * cosine(to.1) * squared_sine(across / 2.0);
    diameter * arcsine_of_root(haversine)
}

fn shorter_way(degrees: f64) -> f64 {
    if degrees.abs() > 180.0 { 360.0 - degrees.abs() } else { degrees.abs() }
}

/// On the straight line between the samples at the whole numbers on either side.
fn interpolate(position: f64, sample: impl Fn(f64) -> f64) -> f64 {
    let before = position.floor();
    let first = sample(before);
    first + (sample(before + 1.0) - first) * (position - before)
}

fn cosine(degrees: f64) -> f64 {
    interpolate(degrees.abs() * 1024.0 / 360.0, |at| (at * TAU / 1024.0).cos())
}

fn sine(degrees: f64) -> f64 {
    interpolate(degrees.abs() * 1024.0 / 360.0, |at| ((at + 768.0) * TAU / 1024.0).cos())
}

fn arcsine_of_root(x: f64) -> f64 {
    if x < 0.122 {
        // The first four terms of its series.
        x.sqrt() * (1.0 + x / 6.0 + x * x * 3.0 / 40.0 + x * x * x * 5.0 / 112.0)
    } else if x < 0.948 {
        interpolate(x * 512.0, |at| (at / 512.0).sqrt().asin())
    } else {
        x.sqrt().clamp(0.0, 1.0).asin()
    }
}
