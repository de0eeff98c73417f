rule convert_network:
    input:
        files_of_scenario("network_files"),
    output:
        network="resources/{scenario}/network.nc",
    params:
        study=of_scenario("study"),
        network_keys=of_scenario("network_keys"),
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
