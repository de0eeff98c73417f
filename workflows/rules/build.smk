rule convert_network:
    input:
        lambda wildcards: SCENARIOS[wildcards.scenario].network_files,
    output:
        network="resources/{scenario}/network.nc",
    log:
        "logs/{scenario}/convert_network.log",
    params:
        source=lambda wildcards: SCENARIOS[wildcards.scenario].network,
    script:
        "../scripts/convert_network.py"
