"""What the quick form of each study must show. Each function is named after its study."""

import numpy as np
import pytest


def only(by_level):
    (value,) = by_level.values()
    return value


def audio_sensing(summary, settings):
    assert summary["theta"]["default"] < summary["theta"]["heuristic"]
    assert summary["mse_db"]["default"] < summary["mse_db"]["heuristic"] - 1
    assert summary["spike_and_slab_mse_db"] < summary["mse_db"]["default"]


def blind(summary, settings):
    assert summary["worst_loss_db"] < 3
    assert summary["least_gain_db"] > 3


def calibration(summary, settings):
    estimates, intervals = summary["estimates"], summary["intervals"]
    assert estimates["false"] == 0 and estimates["converged"] >= 0.8 * estimates["runs"]
    for level, covered in zip(summary["levels"], intervals["covered"], strict=True):
        pixels = 64 * intervals["converged"]
        assert covered == pytest.approx(level, abs=4 * (level * (1 - level) / pixels) ** 0.5)


def calibration_priors(summary, settings):
    for family in summary["families"].values():
        assert family["converged"] == family["runs"] and abs(family["maximiser"]["mean"]) < 3
    # A spread from twelve seeds is uncertain by a fifth.
    assert all(0.4 < row["ratio"] < 1.6 for row in summary["spreads"])


def dense_problems(summary, settings):
    for row in [*summary["problems"], summary["study"]]:
        assert row["converged"] and max(row["theta_error"], row["worst_std_error"]) < 1e-3


def denoising(summary, settings):
    assert summary["found_white"] == 1 and summary["least_gain_db"] > 0
    assert abs(summary["mean_loss_db"]) < 0.3


def gaussian_targets(summary, settings):
    for name, exponent in summary["exponent_of_cost_in_condition_number"].items():
        assert exponent == pytest.approx(1 if "Euler" in name else 0.5, abs=0.03)


def logistic_regression(summary, settings):
    assert summary["converged"]
    gap = summary["theta"] - summary["harmonic_mean_maximiser"]
    assert abs(gap) < 0.1 * summary["standard_error"]
    other = summary["harmonic_mean_standard_error"]
    assert summary["standard_error"] == pytest.approx(other, rel=0.1)


def mixed_noise(summary, settings):
    first, second = summary
    assert first["jump"] > 2 * second["jump"]
    for name, truth in {
        "sigma": "kappa1",
        "outlier_sigma": "kappa2",
        "outlier_rate": "beta",
    }.items():
        assert abs(first[name] - settings[truth]) < 4 * first[f"{name}_sd"]


def model_selection(summary, settings):
    assert only(summary["evidence"]) == only(summary["published"]) == summary["out_of"]


def multichannel(summary, settings):
    (row,) = summary["samplers"]
    assert row["snr_db"] > summary["data"]["snr_db"] + 1
    if summary["true_scales"]:
        gaps = np.subtract(row["scales"], summary["true_scales"])
        assert np.all(np.abs(gaps) < 4 * np.array(row["scales_sd"]))


def noise_models(summary, settings):
    assert summary["poisson"]["least_gain_on_lucy_db"] > 0
    outliers = summary["impulsive_min_mean_max"]
    assert outliers["gain_on_gaussian_db"][0] > 3 and outliers["precision"][0] > 0.9


def one_dimensional(summary, settings):
    myula, skrock = (row for row in summary if row["target"] == "laplace")
    # The Laplace diffusion has ∫ρ dt = 5/2, so a step of δ brings δ/5 effective samples.
    error = 3 * myula["ess_sd"] / np.sqrt(settings["chains"])
    assert myula["ess_per_15e6_gradients"] == pytest.approx(15e6 * myula["step"] / 5, abs=error)
    assert skrock["ess_per_15e6_gradients"] > 10 * myula["ess_per_15e6_gradients"]


def peers(summary, settings):
    errors = {name: row["mse_db"] for name, row in summary["restorers"].items()}
    for rival in ("unsupervised_wiener", "richardson_lucy"):
        assert errors["deblur: jaxsapg"] < errors[f"deblur: {rival}"] - 1
    (stack,) = summary["stacks"]
    assert stack["psnr"]["jaxsapg"] > stack["psnr"]["best iteration"]


def photographs(summary, settings):
    assert summary["converged"] == 1 and abs(summary["mean_loss_db"]) < 0.3
    assert summary["worst"]["sigma_ratio"] == pytest.approx(1, abs=0.05)


def pictures(summary, settings):
    (row,) = summary
    assert row["warnings"] == 0 and 0.5 < row["removed_sigmas"] < 1.2


def pipelines(summary, settings):
    assert summary["mean_gain_db"] > 1


def plans(summary, settings):
    assert summary["tv"]["converged"] >= 0.9 and abs(summary["tv"]["gain_db"]["mean"]) < 0.2


def quality(summary, settings):
    assert only(summary["denoising"]["psnr"]["learned"]) > 20 * np.log10(255 / 20) + 10
    assert summary["stars"][0]["worst_flux_error"] < 0.05
    assert summary["spectrum"][0]["rms_error"] < 1


def random_effects(summary, settings):
    assert summary["converged"]["default"] == 1
    assert summary["selected"]["default"] == summary["selected"]["exact"]
    assert summary["beta_error"]["default"] < 0.01
    assert summary["sigma"]["default"] == pytest.approx(summary["sigma"]["exact"], abs=0.05)


def real_peers(summary, settings):
    assert summary["nl_means"]["simulated"] > summary["input"]["simulated"] + 4


def real_data(summary, settings):
    assert summary["least_gain_db"] > 10
    assert only(summary["restored"]) > only(summary["best_weight"]) - 0.5


def sampler_efficiency(summary, settings):
    euler, stabilised = summary
    stages, fraction = stabilised["cost"], settings["step_fraction"]
    ratio = fraction * ((stages - 0.5) ** 2 * (2 - 0.2 / 3) - 1.5) / stages
    if stabilised["sampler"].startswith("ls-") and euler["sampler"] == "myula":
        ratio *= 2 / (1 + 1 / (1 + settings["rho2_over_sigma2"]))
    assert stabilised["step_ratio"] == pytest.approx(ratio, rel=1e-4)
    # Each of the two has the relative error √(6 / ESS), over all the directions.
    error = np.sqrt(sum(6 / row["ess"] for row in summary) / settings["directions"])
    assert abs(np.log(stabilised["speed_up"] / ratio)) < 3 * error
    assert stabilised["speed_up"] > 1 and max(euler["fast"]) > 30 * euler["slow"]


def instruments(summary, settings):
    assert only(summary["gain_db"]) > 1 and 0.8 < only(summary["coverage"]) < 0.97


def plug_and_play(summary, settings):
    assert -0.3 < summary["greatest_loss_db"] < 0.3


def varying_weights(summary, settings):
    assert only(summary["gain_db"]) > 0.2


def scanners(summary, settings):
    (scan,) = summary["scans"]
    assert scan["converged"] and -0.1 < scan["gap_db"] < 1


def semi_blind(summary, settings):
    assert summary["within_15_percent"] == 1 and only(summary["gain_db"]) > 1


def speed(summary, settings):
    errors = {name: row["mse_db"] for name, row in only(summary["restore"]).items()}
    assert errors["all defaults"] < errors["unsupervised_wiener"] - 2
    # Each coefficient holds one unit of information on log θ.
    assert all(row["rms_error"] < 2 / (settings["size"] // 2) for row in summary["replicates"])


def split_model(summary, settings):
    (row,) = summary["published"]
    assert row["rho2"] / row["sigma2"] == pytest.approx(1.43, abs=0.05)
    assert row["step_sizes"]["myula"] == pytest.approx(row["sigma2"] / 2, rel=1e-4)
    assert row["theta"] == pytest.approx(summary["exact"]["theta"], rel=0.1)


def synthetic_denoising(summary, settings):
    assert summary["against_exact"][0]["worst_gap_percent"] < 0.5
    # θ = 1, and each of size² coefficients holds one unit of information on log θ.
    error = 1 / settings["size"] / np.sqrt(settings["replicates"])
    assert summary["replicates"][0]["mean"] == pytest.approx(1, abs=3 * error)


def tgv_denoising(summary, settings):
    default, other = map(only, summary["psnr_db"].values())
    assert abs(default - other) < 1 and ("oracle" not in summary["psnr_db"] or other >= default)


def tv_deblurring(summary, settings):
    best, *others = map(only, summary["mse_db"].values())
    assert all(-0.02 < error - best < 0.5 for error in others)
    assert all(only(share) == 1 for share in summary["converged"].values())


def uncertainty(summary, settings):
    (row,) = summary["bias_against_speed"]["samplers"]
    assert row["mean_std_ratio"] == pytest.approx(1, abs=0.08)
    pixels = settings["prior_draws"] * settings["small"] ** 2
    # Under a blur, about four neighbours share one error.
    error = np.sqrt(0.9 * 0.1 * 4 / pixels)
    assert summary["coverage"]["drawn_from_the_model"][0] == pytest.approx(0.9, abs=3 * error)


def unmixing(summary, settings):
    thetas = {method: only(values) for method, values in summary["theta"].items()}
    assert thetas["published"] < thetas["published/16"] < thetas["joint_map"]
    assert all(only(values) > 25 for values in summary["sre_db"].values())


def wavelet_deblurring(summary, settings):
    errors = {method: only(values) for method, values in summary["mse_db"].items()}
    assert errors.pop("default") < only(errors) - 1


def wrong_psfs(summary, settings):
    assert summary["named"] == {"right": 0, "×2.0": 1}


def spikes(summary, settings):
    for row in summary.values():
        assert row["error"] < row["lasso"]
        assert row["median_decay"] == pytest.approx(settings["decay"], rel=0.05)


def calcium(summary, settings):
    assert summary["simulated"] > 0.85


def time_lapse(summary, settings):
    assert summary["least_gain_db"] > 1 and summary["worst_loss_db"] < 0.4
