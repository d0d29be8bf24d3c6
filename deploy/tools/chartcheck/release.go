package main

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	certmanager "github.com/cert-manager/cert-manager/pkg/apis/certmanager/v1"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
)

// release is one rendering of the chart.
type release struct {
	set          *apps.StatefulSet
	container    core.Container
	service      *core.Service
	budget       *policy.PodDisruptionBudget
	certificates []*certmanager.Certificate // none if the user makes the Secrets
}

func newRelease(objects []runtime.Object) (release, error) {
	sets, services := ofType[*apps.StatefulSet](objects), ofType[*core.Service](objects)
	budgets := ofType[*policy.PodDisruptionBudget](objects)
	if len(sets) != 1 || len(services) != 1 || len(budgets) != 1 {
		return release{}, errors.New("want one StatefulSet, one Service and one PodDisruptionBudget")
	}
	return release{
		sets[0], sets[0].Spec.Template.Spec.Containers[0], services[0], budgets[0], ofType[*certmanager.Certificate](objects),
	}, nil
}

// pod is what Kubernetes makes of the template for one member.
type pod struct {
	name, host string
	args       []string
	env        map[string]string
}

func (r release) pods() (pods []pod) {
	for i := range *r.set.Spec.Replicas {
		p := pod{name: fmt.Sprint(r.set.Name, "-", i), env: map[string]string{}}
		p.host = fmt.Sprintf("%s.%s.%s.svc.cluster.local", p.name, r.set.Spec.ServiceName, r.set.Namespace)
		var references []string
		for _, v := range r.container.Env {
			p.env[v.Name] = strings.NewReplacer(references...).Replace(v.Value)
			if v.ValueFrom != nil && v.ValueFrom.FieldRef != nil && v.ValueFrom.FieldRef.FieldPath == "metadata.name" {
				p.env[v.Name] = p.name
			}
			references = append(references, "$("+v.Name+")", p.env[v.Name])
		}
		for _, arg := range r.container.Args {
			p.args = append(p.args, strings.NewReplacer(references...).Replace(arg))
		}
		pods = append(pods, p)
	}
	return pods
}

// check covers what a run under Compose cannot.
func (r release) check() (err error) {
	want := func(holds bool, format string, args ...any) {
		if !holds {
			err = errors.Join(err, fmt.Errorf("want "+format, args...))
		}
	}
	service := r.service.Spec
	want(r.set.Spec.PodManagementPolicy == apps.ParallelPodManagement, "the pods to start together")
	want(r.service.Name == r.set.Spec.ServiceName && service.ClusterIP == core.ClusterIPNone &&
		service.PublishNotReadyAddresses, "a headless Service that names the pods before they are ready")
	for _, selector := range []labels.Set{
		service.Selector, r.set.Spec.Selector.MatchLabels, r.budget.Spec.Selector.MatchLabels,
	} {
		want(len(selector) > 0 && selector.AsSelector().Matches(labels.Set(r.set.Spec.Template.Labels)),
			"%v to select the pods", selector)
	}
	for _, p := range r.pods() {
		peer := fmt.Sprintf("%s=%s:%d", p.name, p.host, r.port("quic", core.ProtocolUDP))
		want(slices.Contains(strings.Split(p.env["OPTCOMMIT_PEERS"], ","), peer), "the peer %s", peer)
		for _, probe := range []*core.Probe{r.container.StartupProbe, r.container.LivenessProbe, r.container.ReadinessProbe} {
			want(p.env["OPTCOMMIT_METRICS"] == fmt.Sprint(":", r.port(probe.HTTPGet.Port.StrVal, core.ProtocolTCP)),
				"the probe of %s at the port for metrics", probe.HTTPGet.Path)
		}
		want(path.Dir(p.env["OPTCOMMIT_DATA_DIR"]) == r.mountPath(r.set.Spec.VolumeClaimTemplates[0].Name),
			"the data directory on the claimed volume")
		for _, dir := range []string{"/certs/member/" + p.name, p.env["OPTCOMMIT_CERTS"]} {
			for _, file := range []string{"ca.crt", "tls.crt", "tls.key"} {
				secret, uri := r.secretAt(path.Join(dir, file)), "optcommit://"+strings.TrimPrefix(dir, "/certs/")
				want(secret != "" && r.issues(secret, uri), "%s/%s from a Secret for %s", dir, file, uri)
			}
		}
	}
	return err
}

func (r release) port(name string, protocol core.Protocol) int32 {
	for _, p := range r.container.Ports {
		if p.Name == name && p.Protocol == protocol {
			return p.ContainerPort
		}
	}
	return 0
}

func (r release) mountPath(volume string) string {
	for _, m := range r.container.VolumeMounts {
		if m.Name == volume {
			return m.MountPath
		}
	}
	return ""
}

// secretAt returns the name of the Secret that a file comes from, or "".
func (r release) secretAt(file string) string {
	for _, v := range r.set.Spec.Template.Spec.Volumes {
		for _, source := range v.Projected.Sources {
			for _, item := range source.Secret.Items {
				if path.Join(r.mountPath(v.Name), item.Path) == file && item.Key == path.Base(file) {
					return source.Secret.Name
				}
			}
		}
	}
	return ""
}

func (r release) issues(secret, uri string) bool {
	return r.certificates == nil || slices.ContainsFunc(r.certificates, func(c *certmanager.Certificate) bool {
		return c.Spec.SecretName == secret && slices.Equal(c.Spec.URIs, []string{uri})
	})
}

// compose returns a file to be merged over deploy/compose/compose.yaml.
func (r release) compose() any {
	type object = map[string]any
	services, user := object{}, r.set.Spec.Template.Spec.SecurityContext
	var names []string
	for i, p := range r.pods() {
		names = append(names, p.name)
		services[fmt.Sprint("m", i+1)] = object{
			"command": p.args, "environment": p.env, "hostname": p.name,
			"user":     fmt.Sprintf("%d:%d", *user.RunAsUser, *user.RunAsGroup),
			"networks": object{"default": object{"aliases": []string{p.host}}},
		}
	}
	services["certs"] = object{
		"command": []string{"certs", "init", "--dir=/certs", "--admin=ops", "--member=" + strings.Join(names, ",")},
	}
	return object{"services": services}
}
