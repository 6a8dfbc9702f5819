from tensorboard.plugins.hparams import metadata


def read_hparams(events):
    """The settings in an EventAccumulator's HParams, and the tags of their metrics."""
    content = events.PluginTagToContent("hparams")
    settings = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG]).hparams
    experiment = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG])
    return settings, {metric.name.tag for metric in experiment.metric_infos}
