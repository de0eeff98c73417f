configfile: "config/config.yaml"


include: "workflows/Snakefile"
