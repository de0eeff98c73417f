configfile: "config/config.yaml"


include: "workflows/Snakefile"


rule default:
    default_target: True
    input:
        rules.all.input,
