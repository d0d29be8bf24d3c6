// Command chartcheck reads the output of "helm template" on standard input. It decodes
// each object strictly into its API type, and checks that the objects fit together.
//
// With -compose it also prints a Compose file that runs the services m1, m2, ... as the
// chart runs its pods. It is a module of its own, so that users need none of this.
package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"

	certmanager "github.com/cert-manager/cert-manager/pkg/apis/certmanager/v1"
	monitoring "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/util/yaml"
)

func main() {
	log.SetFlags(0)
	compose := flag.Bool("compose", false, "print a Compose file")
	flag.Parse()
	objects, err := decode(os.Stdin)
	if err != nil {
		log.Fatal(err)
	}
	r, err := newRelease(objects)
	if err != nil {
		log.Fatal(err)
	}
	if err := r.check(); err != nil {
		log.Fatal(err)
	}
	log.Printf("%d objects decode strictly, and fit together", len(objects))
	if *compose {
		if err := json.NewEncoder(os.Stdout).Encode(r.compose()); err != nil {
			log.Fatal(err)
		}
	}
}

// decode refuses unknown kinds, and unknown or repeated fields.
func decode(in io.Reader) (objects []runtime.Object, err error) {
	scheme := runtime.NewScheme()
	types := runtime.NewSchemeBuilder(
		core.AddToScheme, apps.AddToScheme, policy.AddToScheme, certmanager.AddToScheme, monitoring.AddToScheme)
	if err := types.AddToScheme(scheme); err != nil {
		return nil, err
	}
	decoder := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()
	for documents := yaml.NewYAMLReader(bufio.NewReader(in)); ; {
		text, err := documents.Read()
		if errors.Is(err, io.EOF) {
			return objects, nil
		} else if err != nil {
			return nil, err
		}
		object, _, err := decoder.Decode(text, nil, nil)
		if err != nil {
			return nil, fmt.Errorf("%w, in:\n%s", err, text)
		}
		objects = append(objects, object)
	}
}

func ofType[T runtime.Object](objects []runtime.Object) (found []T) {
	for _, object := range objects {
		if t, ok := object.(T); ok {
			found = append(found, t)
		}
	}
	return found
}
