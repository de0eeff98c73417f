rule convert_network:
    input:
        of_scenario("network_files"),
    output:
        network="resources/{scenario}/network.nc",
    params:
        source=of_scenario("network"),
    log:
        "logs/{scenario}/convert_network.log",
    benchmark:
        "logs/{scenario}/convert_network.benchmark.tsv"
    wildcard_constraints:
        scenario=ON_NETWORK,
    threads: 1
    resources:
        mem_mb=1000,
    conda:
        "../envs/mgplan.yaml"
    script:
        "../scripts/convert_network.py"
