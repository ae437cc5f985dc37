/* A Windows program that runs an FMU's DLL through the FMI calls: wine DLL TOKEN INPUTS OUTPUTS DT */
#include <windows.h>

#include "fmi2FunctionTypes.h"
#include "fmi3FunctionTypes.h"
#include "master.h"

static HMODULE library;

#define FMI(name) ((name##TYPE *)GetProcAddress(library, #name))

static void run_fmi2(const char *token)
{
    const fmi2CallbackFunctions callbacks = {NULL, calloc, free, NULL, NULL};
    void *c = FMI(fmi2Instantiate)("a", fmi2CoSimulation, token, "", &callbacks, 0, 0);
    int k = 0;

    MUST(!c || FMI(fmi2SetupExperiment)(c, 0, 0, 0, 0, 0));
    MUST(FMI(fmi2EnterInitializationMode)(c));
    MUST(FMI(fmi2SetReal)(c, references, inputs, u));
    MUST(FMI(fmi2ExitInitializationMode)(c));
    do {
        MUST(FMI(fmi2GetReal)(c, references + inputs, outputs, y));
        MUST(FMI(fmi2SetReal)(c, references, inputs, u));
        MUST(FMI(fmi2DoStep)(c, k++ * dt, dt, 1));
        print_outputs();
    } while (read_inputs());
    MUST(FMI(fmi2Terminate)(c));
    FMI(fmi2FreeInstance)(c);
}

static void run_fmi3(const char *token)
{
    void *c = FMI(fmi3InstantiateCoSimulation)("a", token, "", 0, 0, 0, 0, NULL, 0, 0, 0, 0);
    fmi3Boolean event, terminate, early;
    double reached;
    int k = 0;

    MUST(!c || FMI(fmi3EnterInitializationMode)(c, 0, 0, 0, 0, 0));
    MUST(FMI(fmi3SetFloat64)(c, references, inputs, u, inputs));
    MUST(FMI(fmi3ExitInitializationMode)(c));
    do {
        MUST(FMI(fmi3GetFloat64)(c, references + inputs, outputs, y, outputs));
        MUST(FMI(fmi3SetFloat64)(c, references, inputs, u, inputs));
        MUST(FMI(fmi3DoStep)(c, k++ * dt, dt, 1, &event, &terminate, &early, &reached));
        print_outputs();
    } while (read_inputs());
    MUST(FMI(fmi3Terminate)(c));
    FMI(fmi3FreeInstance)(c);
}

int main(int count, char **arguments)
{
    prepare(count, arguments);
    MUST(!(library = LoadLibraryA(arguments[1])));
    (FMI(fmi2GetVersion) ? run_fmi2 : run_fmi3)(arguments[2]);
    return 0;
}
