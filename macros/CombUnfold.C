// Runs a CombUnfold or TOML card through magic-unfold, and draws the SED.
//
//     root 'macros/CombUnfold.C("macros/combunfold.rc", "out")'
//
// The command magic-unfold must be on the PATH. The macro returns its exit status.

#include "TCanvas.h"
#include "TFile.h"
#include "TGraphAsymmErrors.h"
#include "TMultiGraph.h"
#include "TString.h"
#include "TSystem.h"

// Quotes a name, so that the shell takes it as text.
TString ShellWord(TString name)
{
   return "'" + name.ReplaceAll("'", "'\\''") + "'";
}

int CombUnfold(const char *card = "macros/combunfold.rc", const char *folder = "out")
{
   int status = gSystem->Exec("magic-unfold run --output=" + ShellWord(folder) + " -- " + ShellWord(card));
   if (status != 0)
      return status > 255 ? status / 256 : status; // magic-unfold has said why

   TFile file(TString(folder) + "/result.root");
   auto graphs = new TMultiGraph("sed", ";E [GeV];E^{2} dN/dE [TeV cm^{-2} s^{-1}]");
   auto points = file.Get<TGraphAsymmErrors>("fGraph1E2");
   auto limits = file.Get<TGraphAsymmErrors>("limits");
   auto fit = file.Get<TGraphAsymmErrors>("fit");
   if (!points || !limits)
      return 1;
   if (fit && points->GetN() > 0) {
      fit->SetFillColor(kAzure - 9);
      fit->SetLineColor(kAzure + 2);
      graphs->Add(fit, "L3");
   }
   if (points->GetN() > 0)
      graphs->Add(points, "P");
   limits->SetMarkerStyle(kFullTriangleDown);
   if (limits->GetN() > 0)
      graphs->Add(limits, "P");

   auto canvas = new TCanvas("CombUnfold", "CombUnfold", 800, 600);
   canvas->SetLeftMargin(0.14);
   canvas->SetLogx();
   canvas->SetLogy();
   graphs->Draw("A");
   canvas->SaveAs(TString(folder) + "/CombUnfold.pdf");
   return 0;
}
