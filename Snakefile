from pathlib import Path

CONFIG = Path("config/config.yaml")


# A folder named with --directory need not have a config of its own.
configfile: CONFIG if CONFIG.exists() else Path(workflow.basedir, CONFIG)


include: "workflows/Snakefile"


rule default:
    default_target: True
    input:
        rules.all.input,
