/* Has FMI Library unpack, parse, load and run an FMU: fmi_library FMU FOLDER INPUTS OUTPUTS DT
 * Whatever it finds wrong goes to stderr. */
#include <fmilib.h>

#include "master.h"

static void run_fmi2(fmi2_import_t *fmu)
{
    int k = 0;

    MUST(!fmu || fmi2_import_create_dllfmu(fmu, fmi2_fmu_kind_cs, NULL));
    MUST(fmi2_import_instantiate(fmu, "a", fmi2_cosimulation, NULL, 0));
    MUST(fmi2_import_setup_experiment(fmu, 0, 0, 0, 0, 0));
    MUST(fmi2_import_enter_initialization_mode(fmu));
    MUST(fmi2_import_set_real(fmu, references, inputs, u));
    MUST(fmi2_import_exit_initialization_mode(fmu));
    do {
        MUST(fmi2_import_get_real(fmu, references + inputs, outputs, y));
        MUST(fmi2_import_set_real(fmu, references, inputs, u));
        MUST(fmi2_import_do_step(fmu, k++ * dt, dt, 1));
        print_outputs();
    } while (read_inputs());
    MUST(fmi2_import_terminate(fmu));
    fmi2_import_free_instance(fmu);
}

static void run_fmi3(fmi3_import_t *fmu)
{
    fmi3_boolean_t event, terminate, early;
    double reached;
    int k = 0;

    MUST(!fmu || fmi3_import_create_dllfmu(fmu, fmi3_fmu_kind_cs, NULL, NULL));
    MUST(fmi3_import_instantiate_co_simulation(fmu, "a", NULL, 0, 0, 0, 0, NULL, 0, NULL));
    MUST(fmi3_import_enter_initialization_mode(fmu, 0, 0, 0, 0, 0));
    MUST(fmi3_import_set_float64(fmu, references, inputs, u, inputs));
    MUST(fmi3_import_exit_initialization_mode(fmu));
    do {
        MUST(fmi3_import_get_float64(fmu, references + inputs, outputs, y, outputs));
        MUST(fmi3_import_set_float64(fmu, references, inputs, u, inputs));
        MUST(fmi3_import_do_step(fmu, k++ * dt, dt, 1, &event, &terminate, &early, &reached));
        print_outputs();
    } while (read_inputs());
    MUST(fmi3_import_terminate(fmu));
    fmi3_import_free_instance(fmu);
}

int main(int count, char **arguments)
{
    jm_callbacks *callbacks = jm_get_default_callbacks();
    fmi_import_context_t *context;

    prepare(count, arguments);
    callbacks->log_level = jm_log_level_warning;
    context = fmi_import_allocate_context(callbacks);
    if (fmi_import_get_fmi_version(context, arguments[1], arguments[2]) == fmi_version_2_0_enu) {
        run_fmi2(fmi2_import_parse_xml(context, arguments[2], NULL));
    } else {
        run_fmi3(fmi3_import_parse_xml(context, arguments[2], NULL));
    }
    return 0;
}
