// A function object that runs a controller or an estimator which h2flow has exported.
//
// Everything about the controller is in its dictionary, so one build serves every export. It is
// for the incompressible solvers of openfoam.com, on a mesh that does not move.
//
// After each time step it takes a sample if one is due, and sets the actuators for the next step.
// It records the samples in postProcessing/NAME/TIME/history.csv, and keeps its state with the
// fields, so that a run can be restarted.

#include "addToRunTimeSelectionTable.H"
#include "fvMatrices.H"
#include "fvMeshFunctionObject.H"
#include "fvOptions.H"
#include "fvcGrad.H"
#include "mathematicalConstants.H"
#include "OFstream.H"
#include "surfaceFields.H"
#include "volFields.H"
#include "wallPolyPatch.H"

#include <algorithm>
#include <cmath>
#include <map>
#include <vector>

namespace Foam
{
namespace h2flow
{

using constant::mathematical::pi;
typedef List<scalarList> Rows;

const scalar tie = 1e-6;       // Distances that differ by this share of a cell are equal.
const scalar facing = 0.01;    // A spot's faces have normals with at least this much of its own.
const scalar rounding = 1e-3;  // Times that differ by this share of a step are equal.

scalar dot(const scalarList& row, const scalarList& values)
{
    scalar sum = 0;
    forAll(row, i) sum += row[i]*values[i];
    return sum;
}

bool areFinite(const scalarList& values)
{
    return std::all_of(values.begin(), values.end(), [](scalar x) { return std::isfinite(x); });
}

// A text of the dictionary, in which each backslash stands twice.
string textOf(const dictionary& dict, const word& key)
{
    return dict.get<string>(key).replaceAll("\\\\", "\\");
}

struct FaceShare { label patch, face; scalar weight; };
struct CellShare { label cell; scalar weight; vector offset; };


// Finds the model's places in the mesh. The result does not depend on the decomposition.
class Geometry
{
    const fvMesh& mesh_;
    const bool planar_;
    const point origin_;
    tensor axes_;
    scalar span_;

    // The largest distance between two of these points of the mesh.
    scalar diameter(const labelUList& corners) const
    {
        const pointField& points = mesh_.points();
        scalar longest = 0;
        for (const label a : corners)
        {
            for (const label b : corners) longest = max(longest, mag(flat(points[a] - points[b])));
        }
        return longest;
    }

    const face& faceOf(const FaceShare& share) const
    {
        return mesh_.boundaryMesh()[share.patch][share.face];
    }

    // The integral over a face of profile(distance/radius), within that radius of a centre.
    template<class Profile>
    scalar integral(const face& f, const point& centre, scalar radius, Profile profile) const
    {
        const pointField& points = mesh_.points();
        const point middle = f.centre(points);
        const label n = label(min(max(20*diameter(f)/radius, 8.0), 200.0));
        scalar sum = 0;
        forAll(f, edge)
        {
            const vector a = (points[f[edge]] - middle)/n;
            const vector b = (points[f.nextLabel(edge)] - middle)/n;
            for (label i = 0; i < n; ++i)
            {
                for (label j = 0; j < 2*(n - i) - 1; ++j)
                {
                    const scalar third = (1 + j % 2)/3.0;
                    const point x = middle + (i + third)*a + (j/2 + third)*b;
                    const scalar distance = mag(flat(x - centre));
                    if (distance < radius) sum += profile(distance/radius)*mag(a ^ b)/2;
                }
            }
        }
        return sum;
    }

public:

    Geometry(const fvMesh& mesh, const dictionary& dict)
    :
        mesh_(mesh),
        planar_(dict.get<bool>("planar")),
        origin_(dict.get<point>("origin")),
        span_(1)
    {
        const vector x = normalised(dict.get<vector>("xAxis"));
        const vector y = normalised(dict.get<vector>("yAxis"));
        axes_ = tensor(x, y, x ^ y);
        if (mag(mag(x ^ y) - 1) > tie)
        {
            FatalIOErrorInFunction(dict)
                << "xAxis and yAxis must be at right angles." << exit(FatalIOError);
        }
        for (direction d = 0; d < 3; ++d)
        {
            if (mesh.geometricD()[d] < 0 && !(planar_ && mag(across()[d]) > 1 - tie))
            {
                FatalIOErrorInFunction(dict)
                    << "The mesh has no extent along " << vector::componentNames[d]
                    << ", but the model has. For a plane model, set xAxis and yAxis to the "
                    << "mesh's plane." << exit(FatalIOError);
            }
        }
        if (planar_)
        {
            const scalarField heights(mesh.points() & across());
            span_ = gMax(heights) - gMin(heights);
        }
    }

    bool planar() const { return planar_; }

    // The model's z.
    vector across() const { return axes_.z(); }

    // A plane model's forces and flow rates are for each unit of this length.
    scalar span() const { return span_; }

    vector flat(const vector& v) const { return planar_ ? v - (v & across())*across() : v; }

    vector along(const dictionary& dict, const word& key) const
    {
        return dict.get<vector>(key) & axes_;
    }

    point place(const dictionary& dict, const word& key) const
    {
        return origin_ + along(dict, key);
    }

    // The unit normal into the fluid.
    vector inward(const FaceShare& share) const
    {
        return -normalised(mesh_.Sf().boundaryField()[share.patch][share.face]);
    }

    // The faces of a device's patch, weighed by their areas. Where a position settles which
    // faces are meant, a mesh that lacks the patch offers those of all its walls.
    std::vector<FaceShare> faces(const dictionary& dict) const
    {
        const polyBoundaryMesh& patches = mesh_.boundaryMesh();
        const string name = textOf(dict, "patch");
        const label named = patches.names().find(word(name, false));
        if (named < 0 && !dict.found("at"))
        {
            FatalIOErrorInFunction(dict)
                << "The mesh has no patch " << name << ". Set this device's entry \"patch\" to "
                << "one of " << flatOutput(patches.names()) << exit(FatalIOError);
        }
        std::vector<FaceShare> found;
        forAll(patches, patch)
        {
            if (named < 0 ? !isA<wallPolyPatch>(patches[patch]) : patch != named) continue;
            const scalarField& areas = mesh_.magSf().boundaryField()[patch];
            forAll(areas, i) found.push_back({patch, i, areas[i]});
        }
        return found;
    }

    // The faces of a slot or a tap, with weights that follow the profile and sum to 1. A tap that
    // is narrower than a face is widened to it, which interpolates between the faces.
    template<class Profile>
    std::vector<FaceShare> spot(const dictionary& dict, bool isTap, Profile profile) const
    {
        const point at = place(dict, "at");
        const vector normal = along(dict, "normal");
        std::vector<FaceShare> near;
        std::vector<vector> gaps;
        scalar least = GREAT;
        for (const FaceShare& share : faces(dict))
        {
            if ((inward(share) & normal) < facing) continue;
            const point middle = faceOf(share).centre(mesh_.points());
            const point level = middle + flat(at - middle);
            gaps.push_back(flat(faceOf(share).nearestPoint(level, mesh_.points()).point() - level));
            near.push_back(share);
            least = min(least, mag(gaps.back()));
        }
        reduce(least, minOp<scalar>());

        // The two meshes may differ a little on where a curved wall is.
        vector shift(Zero);
        scalar size = 0, count = 0;
        for (size_t i = 0; i < near.size(); ++i)
        {
            const scalar own = diameter(faceOf(near[i]));
            if (mag(gaps[i]) > least + tie*own) continue;
            shift += gaps[i];
            size = max(size, own);
            ++count;
        }
        reduce(size, maxOp<scalar>());
        if (least > max(dict.get<scalar>("tolerance"), size/2))
        {
            FatalIOErrorInFunction(dict)
                << "No wall that faces " << normal << " passes through " << at << ". Check the "
                << "mesh's units, and the entries origin, xAxis and yAxis." << exit(FatalIOError);
        }
        shift = returnReduce(shift, sumOp<vector>())/returnReduce(count, sumOp<scalar>());
        const scalar radius = max(dict.get<scalar>("radius"), isTap ? size/2 : 0);

        std::vector<FaceShare> covered;
        scalar total = 0;
        for (size_t i = 0; i < near.size(); ++i)
        {
            if (mag(gaps[i]) > radius + least) continue;
            near[i].weight = integral(faceOf(near[i]), at + shift, radius, profile);
            if (near[i].weight > 0) covered.push_back(near[i]);
            total += near[i].weight;
        }
        if (!((total = returnReduce(total, sumOp<scalar>())) > 0))
        {
            FatalIOErrorInFunction(dict)
                << "The slot at " << at << " is too narrow for the mesh." << exit(FatalIOError);
        }
        for (FaceShare& share : covered) share.weight /= total;
        return covered;
    }

    // The cells of a Gaussian of unit integral. For a point, or a Gaussian that the mesh cannot
    // resolve, they are the nearest, each with its way to that point.
    std::vector<CellShare> cells(const dictionary& dict) const
    {
        const point at = place(dict, "at");
        const scalar sigma = dict.get<scalar>("sigma");
        const scalarField& volumes = mesh_.V();
        scalarField distances(volumes.size());
        forAll(distances, cell) distances[cell] = mag(flat(at - mesh_.C()[cell]));
        const scalar least = gMin(distances);

        std::vector<CellShare> found;
        scalar size = 0, total = 0;
        forAll(distances, cell)
        {
            if (distances[cell] > least + tie*std::cbrt(volumes[cell])) continue;
            found.push_back({cell, volumes[cell], flat(at - mesh_.C()[cell])});
            size = max(size, diameter(mesh_.cells()[cell].labels(mesh_.faces())));
            total += volumes[cell];
        }
        reduce(size, maxOp<scalar>());
        reduce(total, sumOp<scalar>());
        if (least > size)
        {
            FatalIOErrorInFunction(dict)
                << at << " is not in the fluid. Check the mesh's units, and the entries origin, "
                << "xAxis and yAxis." << exit(FatalIOError);
        }
        if (sigma > size/2)
        {
            found.clear();
            total = span_*std::pow(2*pi*sqr(sigma), planar_ ? 1.0 : 1.5);
            forAll(distances, cell)
            {
                const scalar away = distances[cell]/sigma;
                if (away < 8) found.push_back({cell, volumes[cell]*std::exp(-sqr(away)/2), Zero});
            }
        }
        for (CellShare& share : found) share.weight /= total;
        return found;
    }
};


// The fields that one sample reads. Gradients are computed only if a sensor asks for them.
class Flow
{
    autoPtr<volTensorField> gradU_;
    autoPtr<volVectorField> gradP_;
    const scalar nu_;

public:

    const volVectorField& U;
    const volScalarField& p;

    Flow(const volVectorField& velocity, const volScalarField& pressure, scalar nu)
    :
        nu_(nu),
        U(velocity),
        p(pressure)
    {}

    const volTensorField& gradU()
    {
        if (!gradU_) gradU_.reset(new volTensorField("h2flow:gradU", fvc::grad(U)));
        return *gradU_;
    }

    const volVectorField& gradP()
    {
        if (!gradP_) gradP_.reset(new volVectorField("h2flow:gradP", fvc::grad(p)));
        return *gradP_;
    }

    scalar viscosity(const FaceShare& at) const
    {
        const auto* eddy = U.mesh().findObject<volScalarField>("nut");
        return nu_ + (eddy ? eddy->boundaryField()[at.patch][at.face] : 0);
    }
};


class Sensor
{
    const Geometry& geometry_;
    const string kind_;
    const bool isOnWall_;
    vector direction_;
    std::vector<FaceShare> faces_;
    std::vector<CellShare> cells_;

    scalar shear(const FaceShare& at, const tensor& gradient) const
    {
        const vector n = geometry_.inward(at);
        const vector t =
            geometry_.planar() ? n ^ geometry_.across() : direction_ - (direction_ & n)*n;
        return t & twoSymm(gradient) & n;
    }

public:

    const scalar steady;

    Sensor(const Geometry& geometry, const dictionary& dict)
    :
        geometry_(geometry),
        kind_(dict.get<string>("kind")),
        isOnWall_(dict.found("patch")),
        direction_(dict.found("direction") ? geometry.along(dict, "direction") : vector::zero),
        steady(dict.get<scalar>("steady"))
    {
        if (kind_ == "force")
        {
            faces_ = geometry.faces(dict);
        }
        else if (kind_ == "shear" || (kind_ == "pressure" && isOnWall_))
        {
            faces_ = geometry.spot(dict, true, [](scalar) { return 1.0; });
        }
        else if (kind_ == "velocity" || kind_ == "pressure")
        {
            cells_ = geometry.cells(dict);
        }
        else
        {
            FatalIOErrorInFunction(dict) << kind_ << " is no kind of sensor." << exit(FatalIOError);
        }
    }

    // The reading, with the pressure counted from a datum. Every rank must call it.
    scalar read(Flow& flow, scalar datum, scalar density) const
    {
        scalar sum = 0;
        if (kind_ == "velocity")
        {
            const volTensorField& gradient = flow.gradU();
            for (const CellShare& at : cells_)
            {
                sum += at.weight*((flow.U[at.cell] + (at.offset & gradient[at.cell])) & direction_);
            }
            return returnReduce(sum, sumOp<scalar>());
        }
        if (kind_ == "pressure" && !isOnWall_)
        {
            const volVectorField& gradient = flow.gradP();
            for (const CellShare& at : cells_)
            {
                sum += at.weight*(flow.p[at.cell] - datum + (at.offset & gradient[at.cell]));
            }
        }
        const auto* gradient = kind_ == "shear" || kind_ == "force" ? &flow.gradU() : nullptr;
        for (const FaceShare& at : faces_)
        {
            scalar value = flow.p.boundaryField()[at.patch][at.face] - datum;
            if (gradient)
            {
                const tensor& slopes = gradient->boundaryField()[at.patch][at.face];
                const tensor stress = flow.viscosity(at)*slopes;
                const vector n = geometry_.inward(at);
                const vector traction = ((n & stress) - value*n)/geometry_.span();
                value = kind_ == "shear" ? shear(at, stress) : traction & direction_;
            }
            sum += at.weight*value;
        }
        return density*returnReduce(sum, sumOp<scalar>());
    }
};


// The body forces, as a source of the momentum equation.
class BodyForce : public fv::option
{
public:

    // On each cell, and divided by the density.
    vectorField force;

    BodyForce(const word& name, const volVectorField& U)
    :
        fv::option(name, "h2flowController", dictionary(), U.mesh()),
        force(U.size(), Zero)
    {
        fieldNames_ = wordList(1, U.name());
        resetApplied();
    }

    using fv::option::addSup;

    void addSup(fvMatrix<vector>& equation, const label) override { equation.source() -= force; }
};


// What the actuators do to the flow, for a value of 1 of each.
class Actuators
{
    struct OnFace { label output, patch, face; vector velocity; };
    struct InCell { label output, cell; vector force; };

    const Geometry& geometry_;
    volVectorField& U_;
    std::vector<OnFace> onFaces_;
    std::vector<InCell> inCells_;
    std::map<label, vectorField> atRest_;  // By patch: its velocity without the actuators.
    BodyForce* source_;

    // Takes charge of the patches that these faces are on, on every rank.
    void claim(const std::vector<FaceShare>& faces, const dictionary& dict)
    {
        forAll(U_.boundaryField(), patch)
        {
            if (patch == U_.mesh().boundaryMesh().nNonProcessor()) break;
            const auto isOn = [patch](const FaceShare& at) { return at.patch == patch; };
            if (!returnReduceOr(std::any_of(faces.begin(), faces.end(), isOn))) continue;
            const fvPatchVectorField& wall = U_.boundaryField()[patch];
            if (wall.type() != "noSlip" && wall.type() != "fixedValue")
            {
                FatalIOErrorInFunction(dict)
                    << "An actuator moves the patch " << wall.patch().name() << ", so there "
                    << U_.name() << " must be noSlip or fixedValue, not " << wall.type() << "."
                    << exit(FatalIOError);
            }
            atRest_.emplace(patch, vectorField(wall));
        }
    }

    void addJet(label output, const dictionary& dict)
    {
        const string name = dict.get<string>("profile");
        const bool isParabolic = name == "parabolic", isCosine = name == "cosine";
        const auto profile = [=](scalar s)
        {
            return isParabolic ? 1 - s*s : isCosine ? std::cos(pi*s/2) : 1.0;
        };
        for (const dictionary& slot : dict.get<List<dictionary>>("slots"))
        {
            const std::vector<FaceShare> faces = geometry_.spot(slot, false, profile);
            const scalar rate = slot.get<scalar>("flowRate")*geometry_.span();
            claim(faces, dict);
            for (const FaceShare& at : faces)
            {
                const vector n = geometry_.inward(at);
                const scalar area = U_.mesh().magSf().boundaryField()[at.patch][at.face];
                onFaces_.push_back({output, at.patch, at.face, rate*at.weight/area*n});
                // After a restart, a fixedValue still holds the jet.
                vector& rest = atRest_[at.patch][at.face];
                rest -= (rest & n)*n;
            }
        }
    }

    void addRotation(label output, const dictionary& dict)
    {
        const std::vector<FaceShare> faces = geometry_.faces(dict);
        const List<dictionary> bodies(dict.get<List<dictionary>>("bodies"));
        const vector axis = geometry_.along(dict, "axis");
        const vector steady = geometry_.along(dict, "steadyRotation");
        scalar fastest = 0, through = 0;
        claim(faces, dict);
        for (const FaceShare& at : faces)
        {
            const point& x = U_.mesh().Cf().boundaryField()[at.patch][at.face];
            vector arm(Zero);
            scalar least = GREAT;
            for (const dictionary& body : bodies)
            {
                const vector own = geometry_.flat(x - geometry_.place(body, "centre"));
                const scalar miss = mag(mag(own) - body.get<scalar>("radius"));
                if (miss < least) { least = miss; arm = own; }
            }
            const vector n = geometry_.inward(at);
            const tensor alongWall(tensor::I - n*n);
            onFaces_.push_back({output, at.patch, at.face, alongWall & (axis ^ arm)});
            atRest_[at.patch][at.face] = alongWall & (steady ^ arm);
            fastest = max(fastest, mag(axis ^ arm));
            through = max(through, mag((axis ^ arm) & n));
        }
        if (returnReduce(through, maxOp<scalar>()) > 0.2*returnReduce(fastest, maxOp<scalar>()))
        {
            FatalIOErrorInFunction(dict)
                << "The patch is not round about the model's axis. Check the mesh's units, and "
                << "the entries origin, xAxis and yAxis." << exit(FatalIOError);
        }
    }

    void addBodyForce(label output, const dictionary& dict, const word& name, scalar density)
    {
        fv::optionList* sources = U_.mesh().getObjectPtr<fv::options>(fv::options::typeName);
        if (!sources)
        {
            FatalIOErrorInFunction(dict)
                << "A body-force actuator needs a solver that has fvOptions, such as pimpleFoam "
                << "or pisoFoam. This one has none." << exit(FatalIOError);
        }
        if (!source_)
        {
            // The solver's list owns it, and keeps it when this function object is made anew.
            for (fv::option& known : *sources)
            {
                if (known.name() == name) source_ = dynamic_cast<BodyForce*>(&known);
            }
            if (!source_) sources->append(source_ = new BodyForce(name, U_));
        }
        const vector force = geometry_.along(dict, "direction")*geometry_.span()/density;
        for (const CellShare& at : geometry_.cells(dict))
        {
            inCells_.push_back({output, at.cell, at.weight*force});
        }
    }

public:

    Actuators(const Geometry& geometry, volVectorField& U, const dictionary& dict, const word& name)
    :
        geometry_(geometry),
        U_(U),
        source_(nullptr)
    {
        const scalar density = dict.get<scalar>("density");
        label output = 0;
        for (const entry& each : dict.subDict("outputs"))
        {
            const dictionary& own = each.dict();
            const string kind = own.get<string>("kind");
            if (kind == "jet") addJet(output, own);
            else if (kind == "rotation") addRotation(output, own);
            else if (kind == "body-force") addBodyForce(output, own, name, density);
            else if (kind != "amplitude")
            {
                FatalIOErrorInFunction(own)
                    << kind << " is no kind of actuator." << exit(FatalIOError);
            }
            ++output;
        }
    }

    void set(const scalarList& values)
    {
        std::map<label, vectorField> walls(atRest_);
        for (const OnFace& at : onFaces_) walls[at.patch][at.face] += values[at.output]*at.velocity;
        for (const auto& wall : walls) U_.boundaryFieldRef(false)[wall.first] == wall.second;
        if (source_) source_->force = Zero;
        for (const InCell& at : inCells_) source_->force[at.cell] += values[at.output]*at.force;
    }
};


// The controller itself. It computes what Controller.step of h2flow does.
class Law
{
    Rows A_, B_, C_, D_, Baw_;
    scalarList limits_;

    static Rows matrix(const dictionary& dict, const word& key, label rows, label columns)
    {
        const Rows found(dict.get<Rows>(key));
        const auto fits = [columns](const scalarList& row) { return row.size() == columns; };
        if (found.size() != rows || !std::all_of(found.begin(), found.end(), fits))
        {
            FatalIOErrorInFunction(dict)
                << key << " must have " << rows << " rows of " << columns << " numbers."
                << exit(FatalIOError);
        }
        return found;
    }

public:

    scalarList z;

    explicit Law(const dictionary& dict)
    :
        z(dict.get<Rows>("A").size(), Zero)
    {
        for (const entry& each : dict.subDict("outputs"))
        {
            limits_.append(each.dict().getOrDefault<scalar>("limit", VGREAT));
        }
        const label n = z.size(), inputs = dict.subDict("inputs").size(), outputs = limits_.size();
        A_ = matrix(dict, "A", n, n);
        B_ = matrix(dict, "B", n, inputs);
        C_ = matrix(dict, "C", outputs, n);
        D_ = matrix(dict, "D", outputs, inputs);
        Baw_ = dict.found("Baw") ? matrix(dict, "Baw", n, outputs) : Rows(n);
    }

    scalarList step(const scalarList& y)
    {
        scalarList q(limits_.size(), Zero), clipped(q), next(z);
        if (!areFinite(y)) return q;
        forAll(q, i)
        {
            const scalar wish = dot(C_[i], z) + dot(D_[i], y);
            q[i] = max(-limits_[i], min(wish, limits_[i]));
            clipped[i] = q[i] - wish;
        }
        forAll(z, i) next[i] = dot(A_[i], z) + dot(B_[i], y) + dot(Baw_[i], clipped);
        z = next;
        if (!areFinite(clipped) || !areFinite(z)) { q = Zero; z = Zero; }
        return q;
    }
};

} // End namespace h2flow


namespace functionObjects
{

class h2flowController : public fvMeshFunctionObject
{
    volVectorField& U_;
    const volScalarField& p_;
    const h2flow::Geometry geometry_;
    h2flow::Law law_;
    h2flow::Actuators actuators_;
    std::vector<h2flow::Sensor> sensors_;
    const scalar sampleTime_, delay_, density_;
    const bool isClosed_;
    const string fingerprint_;
    scalar switchOn_, nu_;
    scalarList bandwidths_;
    autoPtr<OFstream> history_;

    // The state: the time that it belongs to and that of the next sample; the actuators' values;
    // and the commands that are on their way to them, the newest first.
    scalar clock_, due_;
    scalarList values_;
    h2flow::Rows commands_;

    scalar slack() const { return h2flow::rounding*min(time_.deltaTValue(), sampleTime_); }

    // The actuators' values at a later time. One without a lag has its mean until then.
    scalarList valuesAt(const scalar end) const
    {
        scalarList values(values_), means(values_.size(), Zero);
        scalar from = clock_;
        forAllReverse(commands_, age)
        {
            const scalar until = age ? min(end, due_ - age*sampleTime_ + delay_) : end;
            if (until <= from) continue;
            forAll(values, i)
            {
                const scalar q = commands_[age][i];
                means[i] += q*(until - from)/(end - clock_);
                const scalar lagging = q + (values[i] - q)*std::exp(-bandwidths_[i]*(until - from));
                values[i] = bandwidths_[i] > 0 ? lagging : means[i];
            }
            from = until;
        }
        return values;
    }

    void actuate() { actuators_.set(valuesAt(clock_ + time_.deltaTValue())); }

    void sample()
    {
        h2flow::Flow flow(U_, p_, nu_);
        const scalarField& volumes = mesh_.V();
        const scalar datum = isClosed_ ? gSum(volumes*p_.primitiveField())/gSum(volumes) : 0;
        scalarList readings, y, q(values_.size(), Zero);
        for (const auto& sensor : sensors_) readings.append(sensor.read(flow, datum, density_));
        // An unstable controller would amplify any difference between the ranks' sums.
        Pstream::broadcast(readings);
        forAll(readings, i) y.append(readings[i] - sensors_[i].steady);
        if (clock_ > switchOn_ - slack()) q = law_.step(y);

        forAllReverse(commands_, age) commands_[age] = age ? commands_[age - 1] : q;
        due_ = clock_ + sampleTime_;
        if (history_)
        {
            history_->precision(12);
            *history_ << clock_;
            history_->precision(17);
            for (const scalar value : readings) *history_ << ',' << value;
            for (const scalar value : q) *history_ << ',' << value;
            *history_ << endl;
        }
    }

    void check(const dictionary& dict)
    {
        if (p_.dimensions() != sqr(dimVelocity) || mesh_.dynamic())
        {
            FatalIOErrorInFunction(dict)
                << "This needs an incompressible solver, whose p is divided by the density, and "
                << "a mesh that does not move." << exit(FatalIOError);
        }
        for (const char* key : {"timeStart", "timeEnd", "triggerStart", "triggerEnd"})
        {
            if (!dict.found(key)) continue;
            FatalIOErrorInFunction(dict)
                << key << " would leave the actuators unattended. To start later, set switchOn."
                << exit(FatalIOError);
        }
        const scalar steps = sampleTime_/time_.deltaTValue();
        const bool divides = mag(steps - max(std::round(steps), 1.0)) < h2flow::rounding/2;
        if (!divides && !time_.controlDict().getOrDefault("adjustTimeStep", false))
        {
            FatalIOErrorInFunction(dict)
                << "deltaT = " << time_.deltaTValue() << " must divide the sample time, "
                << sampleTime_ << "." << exit(FatalIOError);
        }
        const auto* transport = mesh_.findObject<IOdictionary>("transportProperties");
        const scalar designed = nu_;
        if (transport && transport->found("nu"))
        {
            nu_ = dimensionedScalar("nu", dimViscosity, *transport).value();
        }
        if (mag(nu_ - designed) > 0.01*designed)
        {
            WarningInFunction
                << name() << " was designed for nu = " << designed << ", but this case has "
                << nu_ << "." << endl;
        }
    }

    void openHistory(const dictionary& dict)
    {
        const fileName folder = time_.globalPath()/outputPrefix/name()/time_.timeName();
        fileName path = folder/"history.csv";
        for (label n = 2; isFile(path); ++n) path = folder/("history-" + Foam::name(n) + ".csv");
        mkDir(folder);
        history_.reset(new OFstream(path));
        *history_ << "time";
        for (const char* side : {"inputs", "outputs"})
        {
            for (const entry& each : dict.subDict(side))
            {
                *history_ << ',' << each.keyword().c_str();
                Info<< "    " << each.keyword().c_str() << ": "
                    << h2flow::textOf(each.dict(), "name").c_str() << nl;
            }
        }
        *history_ << endl;
    }

    void save()
    {
        setProperty("fingerprint", fingerprint_);
        setProperty("time", clock_);
        setProperty("wait", due_ - clock_);
        setProperty("z", law_.z);
        setProperty("values", values_);
        setProperty("commands", commands_);
    }

    // Goes on from the saved state, if that is this controller's and of this time.
    bool restore()
    {
        if (getProperty<string>("fingerprint", "") != fingerprint_) return false;
        if (mag(getProperty<scalar>("time") - clock_) > time_.deltaTValue()/2) return false;
        const label count = commands_.size();
        due_ = clock_ + getProperty<scalar>("wait");
        getProperty("z", law_.z);
        getProperty("values", values_);
        getProperty("commands", commands_);
        commands_.resize(count, scalarList(commands_.last()));
        return true;
    }

public:

    TypeName("h2flowController");

    h2flowController(const word& name, const Time& time, const dictionary& dict)
    :
        fvMeshFunctionObject(name, time, dict),
        U_(mesh_.lookupObjectRef<volVectorField>(dict.getOrDefault<word>("U", "U"))),
        p_(mesh_.lookupObject<volScalarField>(dict.getOrDefault<word>("p", "p"))),
        geometry_(mesh_, dict),
        law_(dict),
        actuators_(geometry_, U_, dict, name),
        sampleTime_(dict.getCheck<scalar>("sampleTime", scalarMinMax::ge(VSMALL))),
        delay_(dict.getCheck<scalar>("delay", scalarMinMax(0, 1e6*sampleTime_))),
        density_(dict.get<scalar>("density")),
        isClosed_(dict.get<bool>("closed")),
        fingerprint_(dict.get<string>("fingerprint")),
        switchOn_(dict.get<scalar>("switchOn")),
        nu_(dict.get<scalar>("viscosity")),
        clock_(time.value()),
        due_(clock_),
        values_(dict.subDict("outputs").size(), Zero),
        commands_(label(delay_/sampleTime_) + 2, values_)
    {
        check(dict);
        for (const entry& each : dict.subDict("inputs"))
        {
            sensors_.emplace_back(geometry_, each.dict());
        }
        for (const entry& each : dict.subDict("outputs"))
        {
            bandwidths_.append(each.dict().getOrDefault<scalar>("bandwidth", 0));
        }
        const bool isRestart = restore();
        Info<< name << (isRestart ? ": going on from its saved state" : ": starting at rest") << nl;
        if (Pstream::master()) openHistory(dict);
        if (!isRestart) sample();
        actuate();
    }

    // Only switchOn may change while the solver runs.
    bool read(const dictionary& dict) override
    {
        switchOn_ = dict.get<scalar>("switchOn");
        return fvMeshFunctionObject::read(dict);
    }

    // Shortens an adjustable step, so that one ends at each sample.
    bool adjustTimeStep() override
    {
        const scalar left = due_ - clock_;
        const scalar steps = std::ceil(left/time_.deltaTValue() - h2flow::rounding);
        const_cast<Time&>(time_).setDeltaT(left/max(steps, 1.0), false);
        actuate();
        return true;
    }

    bool execute() override
    {
        values_ = valuesAt(time_.value());
        clock_ = time_.value();
        if (clock_ > due_ + slack())
        {
            FatalErrorInFunction
                << name() << " has missed its sample at t = " << due_ << ". It must run after "
                << "every step, and deltaT must divide the sample time, " << sampleTime_ << "."
                << exit(FatalError);
        }
        if (clock_ > due_ - slack()) sample();
        save();
        actuate();
        return true;
    }

    bool write() override { return true; }
};

defineTypeNameAndDebug(h2flowController, 0);
addToRunTimeSelectionTable(functionObject, h2flowController, dictionary);

} // End namespace functionObjects
} // End namespace Foam
