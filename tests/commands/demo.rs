use crate::assimilo;

#[test]
fn every_method_of_a_small_demo_fits_the_data() {
    let directory = tempfile::tempdir().unwrap();
    let output = assimilo(directory.path(), "demo --side 20 --members 40").unwrap();
    // The step, misfit, error and spread stand after a title of 30 characters.
    let numbers = |line: &str| -> Option<Vec<f64>> {
        line.get(30..)?.split_whitespace().take(4).map(|word| word.parse().ok()).collect()
    };
    let rows: Vec<_> = output.lines().filter_map(numbers).filter(|row| row.len() == 4).collect();
    let (prior, steps) = rows.split_first().unwrap();

    assert_eq!(steps.len(), 4 * 4, "{output}");
    assert!((prior[3] - 1.0).abs() < 0.1, "the prior has a spread of 1: {output}");
    for method in steps.chunks(4) {
        assert!(method[3][1] < 0.25 * prior[1] && method[3][3] < prior[3], "{output}");
    }
    assert!(steps[3][2] < prior[2], "EnIF ends nearer the truth: {output}");
    let report = std::fs::read_to_string(directory.path().join("assimilo-report.html")).unwrap();
    assert!(report.contains("enif-4"));
}
