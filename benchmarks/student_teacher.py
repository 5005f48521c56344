"""The paper's Fig. 4 with five seeds, after its own 300 s and after 1,200 s.

python benchmarks/student_teacher.py
"""

from record import record

from eqx_impl import OnlineLearning, exact_rule, linear_rule
from eqx_impl.figures.student_teacher import WINDOW_SECONDS, train_student

LAST = 3  # Windows that are averaged.
VARIANTS = {
    "exact": (OnlineLearning(exact_rule), (60, 240)),
    "linear": (OnlineLearning(linear_rule, tangent="running"), (60, 240)),
    "linear, fixed tangent": (OnlineLearning(linear_rule, tangent="fixed"), (60,)),
}


def main() -> None:
    rows: list[list[object]] = [["rule", "seed", "seconds", "first_mse", "mse", "unexplained"]]
    for name, (learning, ends) in VARIANTS.items():
        for seed in range(5):
            run = train_student(learning, seed, max(ends))
            errors, variances = run["open_loop_mse"], run["teacher_variance"]
            for end in ends:
                mse, variance = (float(x[end - LAST : end].mean()) for x in (errors, variances))
                rows.append(
                    [name, seed, end * WINDOW_SECONDS, float(errors[0]), mse, mse / variance]
                )
    record("student_teacher", rows)


if __name__ == "__main__":
    main()
