use crate::assimilo;

#[test]
fn a_small_demo_matches_the_history_and_sharpens_the_forecast() {
    let directory = tempfile::tempdir().unwrap();
    let command = "demo --side 10 --members 40 --seed 2 --data-dir kept --report page.html";
    let output = assimilo(directory.path(), command).unwrap();
    // The round, the misfit and the forecast's score stand after a title of 30 characters.
    let numbers = |line: &str| -> Option<Vec<f64>> {
        line.get(30..)?.split_whitespace().take(3).map(|word| word.parse().ok()).collect()
    };
    let rows: Vec<_> =
        output.lines().filter(|line| line.contains('%')).filter_map(numbers).collect();
    let (prior, rounds) = rows.split_first().unwrap();

    assert_eq!((rounds.len(), prior[2]), (3 * 4, 1.0), "{output}");
    for method in rounds.chunks(4) {
        assert!(method[3][1] < 0.1 * prior[1] && method[3][2] < 0.7, "{output}");
    }
    assert!(output.contains("The infill well's oil") && directory.path().join("kept").is_dir());
    let report = std::fs::read_to_string(directory.path().join("page.html")).unwrap();
    for words in ["enif-4", "iteration 4", "Another round is", "WOPT:INFILL", "conditioned"] {
        assert!(report.contains(words), "{words}");
    }
}
